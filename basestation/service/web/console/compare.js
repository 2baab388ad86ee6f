// Two trials side by side, with the settings that differ marked.

import { $, fixed, h, show } from "./dom.js";
import { allSettings } from "./settings.js";
import { figure } from "./values.js";
import { when, whose } from "./words.js";

const MOST_OTHERS = 60;

function results({ state, summary }) {
  return new Map([
    ["state", state],
    ["ACKs delivered", summary.due == null ? "–" : `${summary.delivered} / ${summary.due}`],
    ["rounds exact", `${summary.exact} / ${summary.frames}`],
    ["false ACKs", `${summary.false_acks}`],
    ["missed ACKs", `${summary.missed_acks}`],
    ["uncertain rounds", `${summary.uncertain}`],
    ["time on air", `${fixed(summary.air_seconds, 2)} s`],
    ...Object.entries(summary.values).filter(([, mean]) => mean !== null).map(([name, mean]) => [`mean ${name}`, figure(mean)]),
  ]);
}

// A row for each name that either has.
const paired = (maps) => [...new Set(maps.flatMap((map) => [...map.keys()]))].map((name) => [name, ...maps.map((map) => map.get(name) ?? "–")]);
const differs = ([, one, other]) => one !== other;

function section(title, rows, marks) {
  return rows.length > 0 && h("tbody", {}, h("tr", {}, h("th", { colspan: 3, scope: "rowgroup" }, title)),
    rows.map((row) => h("tr", { class: marks && differs(row) && "differs" },
      h("th", { scope: "row" }, marks && differs(row) && h("span", { title: "This differs" }, "≠ "), row[0]), h("td", {}, row[1]), h("td", {}, row[2]))));
}

export function showComparison(trials) {
  $("compare").hidden = !trials;
  if (!trials) return;
  show($("compare"), trials, () => {
    const settings = trials.map(allSettings);
    const others = paired(settings.map((each) => each.others)).filter(differs);
    return [
      h("h2", {}, "Two trials"),
      h("table", { class: "sides" },
        h("thead", {}, h("tr", {}, h("td"), trials.map((trial) => h("th", { scope: "col" },
          h("a", { href: `#trials/${trial.id}` }, trial.label ?? trial.id), h("small", {}, `${whose(trial.user)}, ${when(trial.created_at)}`))))),
        section("Results", paired(trials.map(results)), false),
        section("Settings", paired(settings.map((each) => each.main)).filter((row) => differs(row) || row[1] !== "–"), true),
        section("Lab and software", others.slice(0, MOST_OTHERS), true)),
      h("p", { class: "quiet" }, others.length === 0 ? "Both had the same lab and software."
        : others.length > MOST_OTHERS && `And ${others.length - MOST_OTHERS} more of the lab's settings differ.`),
    ];
  });
}
