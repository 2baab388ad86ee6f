// Two trials side by side, with what differs marked.

import { get } from "./api.js";
import { $, h, show } from "./dom.js";
import { when, whose } from "./words.js";

let cached = {};

function section(title, rows, marks) {
  const row = ({ name, cells, differs }) => h("tr", { class: marks && differs && "differs" },
    h("th", { scope: "row" }, marks && differs && h("span", { title: "This differs" }, "≠ "), name),
    cells.map((text) => h("td", {}, text ?? "–")));
  return rows.length > 0 && h("tbody", {}, h("tr", {}, h("th", { colspan: 3, scope: "rowgroup" }, title)), rows.map(row));
}

const heading = (trial) => h("th", { scope: "col" }, h("a", { href: `#trials/${trial.id}` }, trial.label ?? trial.id),
  trial.label && h("small", {}, trial.id), h("small", {}, `${whose(trial.user)}, ${when(trial.created_at)}`));

export async function showComparison(trials) {
  const key = trials && JSON.stringify(trials.map(({ id, label, state, summary }) => [id, label, state, summary]));
  if (trials && cached.key !== key) cached = { ...await get(`/trials/${trials[0].id}/comparison?other=${trials[1].id}`), key };
  $("compare").hidden = !trials;
  if (!trials) return;
  show($("compare"), key, () => [
    h("h2", {}, "Two trials"),
    h("table", { class: "sides" },
      h("thead", {}, h("tr", {}, h("td"), trials.map(heading))),
      section("Results", cached.results, false),
      section("Outcome", cached.outcomes, true),
      section("Settings", cached.settings, true),
      section("Lab and software", cached.lab, true)),
    cached.lab.length === 0 && h("p", { class: "quiet" }, "Both had the same lab and software."),
  ]);
}
