// One round opened: how a collision becomes a list of names.

import { get, hasEnded } from "./api.js";
import { $, button, h, plural, show } from "./dom.js";
import { addressed, outcome, OUTCOMES, silence, STEPS } from "./marks.js";
import { go, place } from "./place.js";
import { bars, plane, pulseStrip, spectrum, waveform } from "./plots.js";
import { linesUnder } from "./values.js";
import { names } from "./words.js";

const SPOILERS = {
  clipping: "the samples clipped",
  near_far: "stronger nodes hide the rest",
  misaligned: "the phases were not aligned",
  gap: "samples were lost",
  interference: "there was interference",
};
const spoiler = ({ reason }) => SPOILERS[reason] ?? `the window was spoiled (${reason})`;

let cached = {};
let roundCount = 0;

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
    const troubled = Object.keys(round.silent).filter((name) => !["declined", "muted", "symbols_only"].includes(round.silent[name]));
    const senders = Object.keys(round.silent).filter((name) => round.silent[name] === "symbols_only");
    return [h("p", {}, !round.is_call ? "An announcement: this frame asked for no ACK, so there was nothing to decode."
      : `An open call: this frame named nobody, and asked for symbols with no ACK, so there is no verdict. By their own reports, ${names(senders, 16) || "no nodes"} sent symbols.`),
      troubled.length > 0 && h("p", { class: "note" }, `The nodes report: ${reasons(troubled)}.`)];
  }
  const heard = round.acknowledged.length > 0 ? `: ${names(round.acknowledged, 16)}` : "";
  const wrong = asked.filter((name) => round.acknowledged.includes(name) !== round.replied.includes(name) && !round.unknown.includes(name));
  const unsent = (round.due ?? []).filter((name) => Object.hasOwn(round.silent, name));
  const excused = asked.filter((name) => Object.hasOwn(round.silent, name) && !unsent.includes(name));
  const says = (name) => (outcome(round, name) === "uncertain" ? "uncertain: the node says it replied" : OUTCOMES[outcome(round, name)][1]);
  return [
    asked.length < trial.receivers.length && h("p", {}, `This frame addressed only ${names(asked, 64)}.`),
    round.addressing === "range" && h("p", { class: "quiet" }, "The frame named its receivers as a range of addresses, and not one by one."),
    h("p", {}, `${round.acknowledged.length} of ${asked.length} acknowledged${heard}. `,
      wrong.length === 0 && (round.unknown.length ? `No report came from ${round.unknown.join(", ")}.` : "The nodes' own reports agree.")),
    wrong.length > 0 && h("p", { class: "problem" }, grouped(wrong, says).map(([who, what]) => `${who} (${what})`).join("; ")),
    unsent.length > 0 && h("p", { class: "note" }, `Due, and not sent: ${reasons(unsent)}.`),
    excused.length > 0 && h("p", { class: "quiet" }, `Sent no ACK: ${reasons(excused)}.`),
    round.reason === "misaligned" && round.decoder_said && h("p", { class: "note" }, `The joint fit vetoed the decoder, which said: ${round.decoder_said.join(", ") || "nobody"}.`),
    round.reason && round.uncertain.length > 0 && h("p", { class: "note" }, `Uncertain, since ${spoiler(round)}: ${names(round.uncertain, 16)} cannot be called silent.`),
  ];
}

// What the bars mean, and why the verdict differs from them if it does.
function test(trial, round, nodes) {
  const tries = Math.round(1 / trial.request.false_ack_probability).toLocaleString("en");
  const uncounted = nodes.filter((node) => node.look === "uncounted").map(({ name }) => name);
  const words = `A bar is a node's energy over the noise. Noise alone crosses the dashed threshold once in ${tries} tries.`;
  if (round.reason && uncounted.length > 0) return `${words} Here ${spoiler(round)}, so ${names(uncounted)} passed it and ${uncounted.length > 1 ? "were" : "was"} not counted.`;
  if (nodes.every((node) => node.passed === round.acknowledged.includes(node.name))) return `${words} A node that is past it has acknowledged.`;
  return `${words} That is the joint fit's test. The verdict above is the ${trial.decoder} decoder's, and differs from it.`;
}

function decoding(trial, round, width) {
  const look = (name) => (!round.evidence[name].passed ? "absent" : round.acknowledged.includes(name) ? "present" : "uncounted");
  const nodes = addressed(trial, round).filter((name) => Object.hasOwn(round.evidence, name)).map((name) => ({ name, look: look(name), ...round.evidence[name] }));
  const half = width > 640 ? (width - 28) / 2 : width;
  const step = (number, title, words, ...pictures) => h("figure", {}, h("h3", {}, number && h("b", {}, number), title), h("figcaption", {}, words), pictures);
  const [length, drawn, pulses] = [round.ack_symbols ?? trial.ack_symbols, round.waveform.length, round.spectrum?.pulses ?? []];
  return [
    step("1", "The ACKs collide", ["Each node that heard the frame sends its own known pattern of symbols. The basestation hears only their sum.",
      length > drawn && ` The first ${drawn} of ${plural(length, "symbol")} are drawn.`, pulses.length > 0 && " Pulses are shaded."],
    waveform(round.waveform, pulses, width), length > drawn && pulses.length > 0 && pulseStrip(pulses, length, drawn, width)),
    round.spectrum && step(null, "What else was on the air", `${round.spectrum.findings.join(" ")} 0 dB is the quiet noise floor. The spectrum has the ACKs in it, and what a filter took off is shaded.`,
      spectrum(round.spectrum, width)),
    nodes.length === 0 ? h("p", { class: "quiet" }, `The joint fit cannot take this code's sum apart, so there is no more to show. The verdict is the ${trial.decoder} decoder's.`) : h("div", { class: width > 640 && "pair" },
      step("2", "The sum is taken apart", "How much of each pattern is in it? Distance is a node's strength, and angle its phase. The dashed ring is the median threshold.", plane(nodes, round.threshold_db, half)),
      step("3", "Each node is tested", test(trial, round, nodes), bars(nodes, half))),
  ];
}

// A click counts from the round in the address, which on a slow link is not yet shown.
function turn(by) {
  const { ids: [id], sequence } = place();
  if (sequence + by >= 0 && sequence + by < roundCount) go(`trials/${id}/${sequence + by}`);
}

function draw(trial, round, width) {
  return [
    h("div", { class: "top" }, h("h2", {}, `Round ${round.sequence}`), h("div", { class: "buttons" },
      button("Previous", () => turn(-1), round.sequence === 0), button("Next", () => turn(1), round.sequence + 1 >= roundCount))),
    STEPS[round.step] && h("p", {}, STEPS[round.step][1]),
    verdict(trial, round),
    round.faults.map((fault) => h("p", { class: "note" }, `${fault.radio}: ${fault.detail}`)),
    grouped(Object.keys(round.errors), (name) => round.errors[name]).map(([who, error]) => h("p", { class: "problem traceback" }, `On ${who}, ${error}`)),
    linesUnder("Recorded in this round", round.lines),
    round.waveform.length > 0 && decoding(trial, round, width),
  ];
}

export async function showRound(trial, sequence) {
  const panel = $("round");
  const path = trial && sequence !== undefined && `/trials/${trial.id}/frames/${sequence}`;
  roundCount = path ? trial.summary.frames : 0;
  const isThere = sequence < roundCount;
  // An experiment may record a value for a round long after it.
  const key = isThere && `${path} ${hasEnded(trial)}`;
  if (isThere && cached.key !== key) cached = { round: await get(path), key };
  panel.hidden = !path;
  if (isThere) {
    const width = panel.clientWidth - 2 * parseFloat(getComputedStyle(panel).paddingLeft);
    show(panel, [key, width, sequence + 1 < roundCount], () => draw(trial, cached.round, width));
  } else if (path) {
    const count = `${plural(roundCount, "round")}${hasEnded(trial) ? "" : " so far"}`;
    show(panel, [path, count], () => h("p", { class: "note" }, `There is no round ${sequence}. This trial has ${count}, numbered from 0.`));
  }
}
