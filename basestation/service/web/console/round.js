// One round opened: how a collision becomes a list of names.

import { get, hasEnded } from "./api.js";
import { $, fixed, h, plural, show } from "./dom.js";
import { addressed, outcome, OUTCOMES, silence } from "./marks.js";
import { bars, plane, spectrum, waveform } from "./plots.js";
import { valuesUnder } from "./values.js";

const SPOILERS = { near_far: "hidden by stronger nodes", misaligned: "the phases were not aligned", gap: "samples were lost" };
const NOTICED_DB = 8;

let cached = {};
let inView;

// Names that share a reason for silence, or a traceback, are listed together.
function grouped(names, textOf) {
  const groups = new Map();
  for (const name of names) groups.set(textOf(name), [...(groups.get(textOf(name)) ?? []), name]);
  return [...groups].map(([text, members]) => [members.join(", "), text]);
}

function verdict(trial, round) {
  const asked = addressed(trial, round);
  const reasons = (silent) => grouped(silent, (name) => silence(round, name)).map(([who, why]) => `${who} (${why})`).join("; ");
  if (asked.length === 0) {
    const troubled = Object.keys(round.silent).filter((name) => !["declined", "muted"].includes(round.silent[name]));
    return [h("p", {}, "An announcement: this frame asked for no ACK, so there was nothing to decode."),
      troubled.length > 0 && h("p", { class: "note" }, `The nodes report: ${reasons(troubled)}.`)];
  }
  const names = round.acknowledged.length > 0 && round.acknowledged.length <= 16 ? `: ${round.acknowledged.join(", ")}` : "";
  const wrong = asked.filter((name) => round.acknowledged.includes(name) !== round.replied.includes(name) && !round.unknown.includes(name));
  const unsent = (round.due ?? []).filter((name) => Object.hasOwn(round.silent, name));
  const excused = asked.filter((name) => Object.hasOwn(round.silent, name) && !unsent.includes(name));
  const says = (name) => (outcome(round, name) === "uncertain" ? "uncertain: the node says it replied" : OUTCOMES[outcome(round, name)][1]);
  return [
    asked.length < trial.receivers.length && h("p", {}, `This frame addressed only ${asked.join(", ")}.`),
    h("p", {}, `${round.acknowledged.length} of ${asked.length} acknowledged${names}. `,
      wrong.length === 0 && (round.unknown.length ? `No report came from ${round.unknown.join(", ")}.` : "The nodes' own reports agree.")),
    wrong.length > 0 && h("p", { class: "problem" }, wrong.map((name) => `${name} (${says(name)})`).join(", ")),
    unsent.length > 0 && h("p", { class: "note" }, `Due, and not sent: ${reasons(unsent)}.`),
    excused.length > 0 && h("p", { class: "quiet" }, `Sent no ACK: ${reasons(excused)}.`),
    round.reason === "misaligned" && round.decoder_said && h("p", { class: "note" }, `The joint fit vetoed the decoder, which said: ${round.decoder_said.join(", ") || "nobody"}.`),
    round.reason && h("p", { class: "note" }, `Uncertain (${SPOILERS[round.reason] ?? round.reason}): ${plural(round.uncertain.length, "receiver")} cannot be called silent.`),
  ];
}

// The strongest bin under the filter. A tone's power lies in the five bins about its peak.
function tone({ offsets_hz: offsets, received_db: received, removed_db: removed }, air) {
  const peak = received.reduce((best, db, k) => (removed[k] > 0 && !(received[best] >= db) ? k : best), -1);
  const near = received.map((db, k) => (Math.abs(k - peak) <= 2 ? 10 ** (db / 10) : 0));
  const total = near.reduce((sum, power) => sum + power);
  const hertz = near.reduce((sum, power, k) => sum + power * offsets[k], 0) / total;
  const level = 10 * Math.log10((total * air.samples_per_symbol) / offsets.length);
  return `a tone at ${fixed(hertz / 1e3, 0)} kHz, ${fixed(level, 0)} dB over the noise in our band`;
}

function removal(seen, air) {
  const edgeHz = (0.8 * air.sample_rate) / air.samples_per_symbol;
  const [inside, outside] = [true, false].map((ours) => Math.max(...seen.received_db.filter((_, k) => Math.abs(seen.offsets_hz[k]) < edgeHz === ours)));
  return [
    seen.removed_db.some((db) => db > 0) && `Narrowband interference was filtered out, as shaded here. The strongest is ${tone(seen, air)}.`,
    seen.weighted_db.some((db) => db > 0) && "A pulse was weighted down, in the symbols shaded above.",
    seen.noise_rise_db >= NOTICED_DB && `What could not be removed raised the noise by ${seen.noise_rise_db} dB: interference, or strong nodes' jitter.`,
    outside > Math.max(NOTICED_DB, inside - 20) && `Outside our band, something stands ${outside} dB over the floor.`,
  ].filter(Boolean).join(" ") || (seen.noise_rise_db == null ? "Nothing was removed." : "Nothing had to be removed.");
}

function decoding(trial, round, width) {
  const nodes = addressed(trial, round).filter((name) => Object.hasOwn(round.evidence, name)).map((name) => ({ name, ...round.evidence[name] }));
  const half = width > 640 ? (width - 28) / 2 : width;
  const step = (number, title, words, picture) => h("figure", {}, h("h3", {}, h("b", {}, number), title), h("figcaption", {}, words), picture);
  const differs = nodes.some((node) => node.statistic > node.threshold !== round.acknowledged.includes(node.name));
  const other = differs && !round.reason ? ` That is the joint fit's test. The verdict above is the ${trial.decoder} decoder's, and differs from it.` : "";
  return [
    step("1", "The ACKs collide", "Each node that heard the frame sends its own known pattern of symbols. The basestation hears only their sum.", waveform(round.waveform, width, round.spectrum?.weighted_db)),
    round.spectrum && h("figure", {}, h("h3", {}, "What else was on the air"), h("figcaption", {}, `The window's spectrum, over the quiet noise floor. ${removal(round.spectrum, trial.lab.air)}`), spectrum(round.spectrum, width)),
    Object.keys(round.evidence).length === 0 ? h("p", { class: "quiet" }, `The joint fit cannot take this code's sum apart, so there is no more to show. The verdict is the ${trial.decoder} decoder's.`) : h("div", { class: width > 640 && "pair" },
      step("2", "The sum is taken apart", "How much of each pattern is in it? Distance is a node's strength, and angle its phase. Silent nodes stay inside the dashed ring, in the noise.", plane(nodes, half)),
      step("3", "Each node is tested", `A bar is a node's energy over the noise. Past the dashed threshold, which noise alone crosses once in ${Math.round(1 / trial.request.false_ack_probability).toLocaleString("en")} tries, it has acknowledged.${other}`,
        bars(nodes, half))),
  ];
}

function draw(trial, round, width) {
  const go = (text, to) => h("button", { disabled: to < 0 || to >= trial.summary.frames, onclick: () => { location.hash = `trials/${trial.id}/${to}`; } }, text);
  return [
    h("div", { class: "top" }, h("h2", {}, `Round ${round.sequence}`), h("div", { class: "buttons" }, go("Previous", round.sequence - 1), go("Next", round.sequence + 1))),
    verdict(trial, round),
    round.faults.map((fault) => h("p", { class: "note" }, `${fault.radio}: ${fault.detail}`)),
    grouped(Object.keys(round.errors), (name) => round.errors[name]).map(([who, error]) => h("p", { class: "problem traceback" }, `On ${who}, ${error}`)),
    Object.keys(round.values).length > 0 && valuesUnder("Recorded in this round", round.values),
    round.waveform.length > 0 && decoding(trial, round, width),
  ];
}

export async function showRound(trial, sequence) {
  const panel = $("round");
  const path = trial && sequence !== undefined && `/trials/${trial.id}/frames/${sequence}`;
  const isThere = path && sequence < trial.summary.frames;
  // An experiment may record a value for a round long after it.
  const key = isThere && `${path} ${hasEnded(trial)}`;
  if (isThere && cached.key !== key) cached = { round: await get(path), key };
  panel.hidden = !path;
  if (isThere) {
    const width = panel.clientWidth - 2 * parseFloat(getComputedStyle(panel).paddingLeft);
    show(panel, [key, width, sequence + 1 < trial.summary.frames], () => draw(trial, cached.round, width));
  } else if (path) {
    const count = `${plural(trial.summary.frames, "round")}${hasEnded(trial) ? "" : " so far"}`;
    show(panel, [path, count], () => h("p", { class: "note" }, `There is no round ${sequence}. This trial has ${count}, numbered from 0.`));
  }
  const { top } = panel.getBoundingClientRect();
  if (path && path !== inView && (top < 0 || top > innerHeight - 200)) panel.scrollIntoView({ block: "start" });
  inView = path;
}
