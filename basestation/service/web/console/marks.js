// What became of one receiver in one round. Each outcome has its own shape, whatever its colour.

import { h } from "./dom.js";

export const OUTCOMES = {
  acknowledged: ["●", "acknowledged"],
  silent: ["·", "silent"],
  unsent: ["△", "due, and not sent"],
  uncertain: ["?", "uncertain"],
  false: ["✕", "false ACK: the node says it was silent"],
  missed: ["○", "missed: the node says it replied"],
  unknown: ["–", "silent, and no report from the node"],
  symbols: ["~", "symbols with no ACK"],
  unaddressed: ["", "not addressed"],
};

const SILENCES = new Map(Object.entries({
  muted: "it was told to stay silent",
  not_heard: "it did not hear the frame",
  declined: "its answer was to stay silent",
  symbols_only: "its answer was symbols with no ACK",
  answer_failed: "its answer raised an error, or gave what cannot be sent",
  too_slow: "its answer took too long",
  not_begun: "it had not begun the experiment",
  no_radio: "it could not open its radio",
  not_calibrated: "its delay was not measured yet",
  no_corrections: "it lacked its corrections",
  late: "its ACK was not ready in time",
  slip: "its radio had lost its timing",
  unplugged: "its board had stopped answering",
  duty_cycle: "its duty cycle was used up",
  unknown_code: "its agent lacks this code",
  other_codewords: "its agent has other codewords",
  bad_frame: "it could not use the frame",
  cannot_use: "it lacked two chunks of a repair",
  incomplete: "it did not have the whole file",
  bad_hash: "its file arrived damaged",
  cannot_write: "it could not write the file",
}));

// What a round was for, where that is not just the experiment's own question to a list of receivers.
const FRAMES = {
  broadcast: ["↓", "part of a broadcast"],
  sum: ["Σ", "part of a sum"],
  roll: ["↺", "a roll call, before a broadcast or a sum"],
  call: ["∗", "an open call"],
  range: ["↔", "receivers named as a range"],
};

// For each step of a broadcast or a sum: which it is, and what the step does.
export const STEPS = {
  parcel: ["broadcast", "Part of a broadcast: this frame carried a piece of the message, or asked who has it."],
  receive: ["broadcast", "Part of a broadcast: this frame asked whether each node's “receive” has returned."],
  contribute: ["sum", "Part of a sum: this frame asked whether each node's numbers are ready, and how large they are."],
  outliers: ["sum", "Part of a sum: after their ACKs, the nodes sent their few largest numbers exactly."],
  piece: ["sum", "Part of a sum: after their ACKs, the nodes sent a piece of their numbers at once, and the air added them."],
  roll: ["roll", "A roll call: before a broadcast or a sum, this frame asked whether absent nodes are back."],
};

// Its mark and its words, or nothing.
export const frameKind = (round) => FRAMES[STEPS[round.step]?.[0] ?? (round.is_call ? "call" : round.addressing)];

export const addressed = (trial, round) => round.addressed ?? trial.receivers;

// Why a node says that it sent no ACK, if it does.
export function silence(round, name) {
  if (!Object.hasOwn(round.silent, name)) return null;
  const reason = round.silent[name];
  return SILENCES.get(reason) ?? reason;
}

export function outcome(round, name) {
  if (round.is_call && round.silent[name] === "symbols_only") return "symbols";
  if (round.addressed && !round.addressed.includes(name)) return "unaddressed";
  const [heard, replied, unknown] = [round.acknowledged, round.replied, round.unknown].map((list) => list.includes(name));
  if (heard) return replied || unknown ? "acknowledged" : "false";
  if (round.uncertain.includes(name)) return "uncertain";
  if (replied) return "missed";
  if (round.silent[name] === "symbols_only") return "symbols";
  return unknown ? "unknown" : round.due?.includes(name) ? "unsent" : "silent";
}

const inPlainTrials = (kind) => !["symbols", "unaddressed"].includes(kind);

export function legend(isPlain, frameKinds) {
  const entry = (kind, [mark, text]) => h("li", {}, h("span", { class: `mark ${kind}` }, mark), text);
  return h("ul", { class: "legend" },
    Object.entries(OUTCOMES).filter(([kind]) => !isPlain || inPlainTrials(kind)).map((each) => entry(...each)),
    frameKinds.map((each) => entry("frame", each)));
}
