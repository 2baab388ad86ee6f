// A number that an experiment has recorded, plotted against the rounds.

import { get } from "./api.js";
import { h, show } from "./dom.js";
import { series } from "./plots.js";
import { clipped, figure } from "./values.js";

const choice = h("select", { onchange: () => dispatchEvent(new Event("refresh")) });
const plot = h("div");
export const recorded = h("figure", { id: "recorded", hidden: true }, h("label", {}, "Recorded value", choice), plot);

let cached = {};
let offeredFor;

// Names are only added, since rebuilding the choice would close it under the user's hand.
function offer({ id, summary }) {
  if (offeredFor !== id) choice.replaceChildren();
  offeredFor = id;
  const offered = new Set([...choice.options].map(({ value }) => value));
  for (const [name, mean] of Object.entries(summary.values)) {
    if (mean !== null && !offered.has(name)) choice.append(h("option", { value: name }, clipped(name, 60)));
  }
}

// Fetches the series, and returns a function that shows it, so that the caller can paint once.
export async function getRecorded(trial) {
  offer(trial);
  if (choice.length === 0) return () => { recorded.hidden = true; };
  const [name, { frames, values: means }] = [choice.value, trial.summary];
  const key = JSON.stringify([trial.id, name, frames, means[name], trial.state]);
  if (cached.key !== key) cached = { found: await get(`/trials/${trial.id}/values?name=${encodeURIComponent(name)}`), key };
  const { found } = cached;
  return () => {
    recorded.hidden = false;
    const width = recorded.clientWidth;
    show(plot, [key, width], () => [
      found.values.length > 0 && series(found, name, frames, width),
      h("p", { class: "quiet" }, means[name] != null && `Mean ${figure(means[name])}. `,
        found.step > 1 && `One round in ${found.step} is shown${found.values.length ? "" : ", and none of those recorded it"}. The CSV has them all.`),
    ]);
  };
}
