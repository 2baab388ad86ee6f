// An experiment's own values, which the service has put into lines of text.

import { h } from "./dom.js";

export const clipped = (text, most = 400) => (text.length > most ? `${text.slice(0, most)}…` : text);

// With every digit.
export const figure = (value) => `${value}`.replace(/^-/, "−");

// In another unit, without the last bits that the division leaves.
export const inUnits = (value, unit) => Number((value / unit).toPrecision(14));

export const linesUnder = (title, lines) => lines.length > 0 && h("figure", {}, h("h3", {}, title),
  h("dl", { class: "scroll values", tabindex: 0 }, lines.map(({ name, text }) => h("div", {}, h("dt", {}, name), h("dd", {}, text)))));

// JavaScript has rounded a whole number of over 53 bits.
const optionText = (value) => (typeof value === "string" ? value
  : `${Number.isInteger(value) && !Number.isSafeInteger(value) ? "≈" : ""}${JSON.stringify(value)}`);

// What a trial was asked to do, if more than plain ACKs.
export function protocol({ kind, request }, most) {
  if (kind === "send") return `${request.feedback ?? "collision"} feedback`;
  if (!request.experiment) return null;
  const options = Object.entries({ ...request.options, ...request.set }).map(([name, value]) => `${name}=${clipped(optionText(value), 60)}`);
  return clipped(`${request.experiment}${options.length ? ` (${options.join(", ")})` : ""}`, most);
}
