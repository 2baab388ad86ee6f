// The trials that are ticked, to compare or to export. They are listed whatever the history shows.

import { download, get } from "./api.js";
import { $, button, h, once, plural, show } from "./dom.js";
import { attempt } from "./notices.js";
import { go, refresh } from "./place.js";

const MOST = 100;
const ticked = new Map();
let remark = null;

export const tickedIds = () => [...ticked.keys()];

export function untick(id) {
  ticked.delete(id);
  remark = null;
}

export function tickBox(trial, label) {
  const onchange = ({ target }) => {
    untick(trial.id);
    if (target.checked && ticked.size < MOST) ticked.set(trial.id, trial);
    else if (target.checked) remark = `At most ${MOST} can be ticked. For more, use “testbed trials export”.`;
    target.checked = ticked.has(trial.id);
    showTicked();
    refresh();
  };
  return h("input", { type: "checkbox", checked: ticked.has(trial.id), "aria-label": `${label} ${trial.id}`, onchange });
}

// Bring them up to date, and drop any that has been deleted.
export async function getTicked() {
  const asked = tickedIds();
  if (asked.length === 0) return;
  const { items } = await get(`/trials?limit=${MOST}&ids=${asked}`);
  for (const trial of items) if (ticked.has(trial.id)) ticked.set(trial.id, trial);
  const gone = asked.filter((id) => ticked.has(id) && !items.some((trial) => trial.id === id));
  for (const id of gone) ticked.delete(id);
  if (gone.length > 0) remark = `Deleted, and so no longer ticked: ${gone.join(", ")}.`;
}

async function exportThem() {
  await getTicked();
  if (ticked.size > 0) await download("/exports?outcomes=true", "trials.csv", { ids: tickedIds() });
}

export function showTicked() {
  const trials = [...ticked.values()];
  const entry = (trial) => h("li", { "data-key": trial.id }, tickBox(trial, "Keep"),
    h("a", { href: `#trials/${trial.id}` }, trial.label && h("strong", {}, trial.label), h("small", {}, `${trial.id} · ${plural(trial.summary.frames, "round")}`)));
  const clear = () => { ticked.clear(); remark = null; $("history").focus({ preventScroll: true }); refresh(); };
  $("ticked").hidden = trials.length === 0 && !remark;
  show($("ticked"), [trials, remark], () => [
    h("h3", {}, "Ticked"),
    remark && h("p", { class: "note", role: "status" }, remark),
    h("ol", {}, trials.map(entry)),
    h("div", { class: "buttons" },
      button("Compare", trials.length === 2 && (() => go(`compare/${tickedIds().join("/")}`)), trials.length !== 2),
      button(`Export ${trials.length}`, once(() => attempt("Export", exportThem)), trials.length === 0),
      button("Untick", clear)),
    trials.length !== 2 && h("small", {}, "Tick two to compare them."),
  ]);
}
