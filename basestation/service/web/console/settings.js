// All that sets one trial apart from another, and what went wrong in it.

import { plural } from "./dom.js";
import { inUnits } from "./values.js";
import { names } from "./words.js";

// The settings that are not the usual ones, each in a few words.
export function unusual(trial, mostNames) {
  const { request: asked } = trial;
  return [
    asked.frames && `${plural(asked.frames, "round")} asked for`,
    asked.receivers && `to ${names(asked.receivers, mostNames)}`,
    (asked.addressing ?? "auto") !== "auto" && `named by ${asked.addressing}`,
    asked.mute?.length > 0 && `${names(asked.mute, mostNames)} muted`,
    asked.coherent && `phases aligned${asked.veto === false ? ", no veto" : ""}`,
    asked.reply_probability < 1 && `${inUnits(asked.reply_probability, 0.01)} % chance of a reply`,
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
  summary.vetoed > 0 && summary.decoder_false_acks > 0 && `${plural(summary.decoder_false_acks, "false ACK")} before the veto`,
].filter(Boolean);
