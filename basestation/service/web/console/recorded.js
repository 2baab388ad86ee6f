// A number that an experiment has recorded, plotted against the rounds.

import { get, hasEnded } from "./api.js";
import { h, show } from "./dom.js";
import { refresh } from "./place.js";
import { series } from "./series.js";
import { clipped, figure } from "./values.js";

// The service reads every round for a plot. So while a trial runs, the page rests this many times
// as long as the last one took.
const [REST, PATIENCE_MS] = [10, 600_000];

const choice = h("select", { onchange: refresh });
const plot = h("div");
export const recorded = h("figure", { id: "recorded", hidden: true }, h("label", {}, "Recorded value", choice), plot);

let offeredFor;
let current = {};

// Names are only added, since rebuilding the choice would close it under the user's hand.
function offer({ id, summary }) {
  if (offeredFor !== id) choice.replaceChildren();
  offeredFor = id;
  const offered = new Set([...choice.options].map(({ value }) => value));
  for (const [name, mean] of Object.entries(summary.values)) {
    if (mean !== null && !offered.has(name)) choice.append(h("option", { value: name }, clipped(name, 60)));
  }
}

function draw() {
  const { name, envelope, summary, fetched } = current;
  const width = recorded.clientWidth;
  show(plot, [envelope && fetched, width], () => {
    if (!envelope) return h("p", { class: "quiet" }, "Reading the rounds…");
    const leftOut = Object.entries(summary.left_out?.[name] ?? {}).map(([kind, count]) => `${count} ${kind}`);
    return [
      envelope.columns.length > 0 && series(envelope, name, width),
      h("p", { class: "quiet" }, summary.values[name] != null && `Mean ${figure(summary.values[name])}. `,
        leftOut.length > 0 && `The mean and the plot leave out ${leftOut.join(", ")}. `,
        envelope.step > 1 && `Each column spans the least and the most of ${envelope.step} rounds.`),
    ];
  });
}

async function fetchPlot(subject, { id, summary }, key) {
  const began = performance.now();
  subject.isFetching = true;
  // A failure shows in the page's own poll, which then asks again.
  const envelope = await get(`/trials/${id}/envelope?name=${encodeURIComponent(subject.name)}`, PATIENCE_MS).catch(() => null);
  Object.assign(subject, { isFetching: false, restUntil: began + REST * (performance.now() - began) }, envelope && { envelope, summary, fetched: key });
  if (subject === current) draw();
}

export function showRecorded(trial) {
  offer(trial);
  recorded.hidden = choice.length === 0;
  if (recorded.hidden) return;
  const [{ id, state, summary }, name] = [trial, choice.value];
  if (current.id !== id || current.name !== name) current = { id, name, restUntil: 0 };
  const key = JSON.stringify([id, name, summary.frames, summary.values[name], state]);
  const isRested = hasEnded(trial) || performance.now() > current.restUntil;
  if (key !== current.fetched && !current.isFetching && isRested) fetchPlot(current, trial, key);
  draw();
}
