// All that sets one trial apart from another, and what went wrong in it.

import { plural } from "./dom.js";
import { clipped } from "./values.js";

const names = (list, most) => (list.length > most ? plural(list.length, "node") : list.join(", "));

// The settings that are not the usual ones, each in a few words.
export function unusual(trial, mostNames) {
  const { request: asked } = trial;
  return [
    asked.frames && `${plural(asked.frames, "round")} asked for`,
    asked.receivers && `to ${names(asked.receivers, mostNames)}`,
    asked.mute?.length > 0 && `${names(asked.mute, mostNames)} muted`,
    asked.coherent && `phases aligned${asked.veto === false ? ", no veto" : ""}`,
    asked.reply_probability < 1 && `${Number((100 * asked.reply_probability).toPrecision(3))} % chance of a reply`,
    asked.active != null && `${asked.active} reply in each round`,
    (asked.frame_code ?? "plain") !== "plain" && `${asked.frame_code} frames`,
    asked.ack_symbols && `ACKs of ${trial.ack_symbols} symbols`,
    (asked.payload_bytes ?? 64) !== 64 && `${plural(asked.payload_bytes, "byte")} of payload`,
    trial.kind !== "send" && asked.false_ack_probability !== 1e-5 && `false ACKs set to ${asked.false_ack_probability}`,
    asked.power_control === false && "no power control",
    asked.level_db && `level ${asked.level_db} dB`,
    asked.pipeline === false && "one round at a time",
  ].filter(Boolean);
}

export const deliversLittle = ({ delivered, due }) => delivered < 0.9 * due;

export const troubles = ({ summary }) => [
  summary.false_acks > 0 && plural(summary.false_acks, "false ACK"),
  summary.missed_acks > 0 && plural(summary.missed_acks, "missed ACK"),
  summary.uncertain > 0 && plural(summary.uncertain, "uncertain round"),
].filter(Boolean);

const asText = (value) => (value == null || value.length === 0 ? "–" : typeof value === "boolean" ? (value ? "yes" : "no")
  : clipped(Array.isArray(value) && value.every((item) => typeof item !== "object") ? value.join(", ")
    : typeof value === "object" ? JSON.stringify(value) : `${value}`));

function flat(value, path) {
  const isSection = value && typeof value === "object" && !Array.isArray(value);
  return isSection ? Object.entries(value).flatMap(([key, item]) => flat(item, `${path}.${key}`)) : [[path, asText(value)]];
}

// Every setting by its name. `main` are the trial's own, and `others` those of its lab and software.
export function allSettings(trial) {
  const { options, experiment, seed, code, decoder, ack_symbols, receivers, save, ...asked } = trial.request;
  const formsWords = { frames: "rounds", mute: "muted", coherent: "align phases", reply_probability: "chance of a reply" };
  const main = { kind: trial.kind, radios: trial.radios, experiment, seed: trial.seed, code: trial.code, decoder: trial.decoder,
    ack_symbols: trial.ack_symbols, receivers: trial.receivers, frame_code: "plain", ...asked };
  return {
    main: new Map([...Object.entries(main).map(([key, value]) => [formsWords[key] ?? key.replaceAll("_", " "), asText(value)]),
      ...flat(options ?? {}, "option")]),
    others: new Map([...flat(trial.lab, "lab"), ...flat(trial.versions, "versions")]),
  };
}
