// An experiment's own values, which may have any shape and size.

import { h } from "./dom.js";

const [MAX_ITEMS, MAX_ROWS, MAX_DEPTH, MAX_CHARACTERS] = [24, 200, 5, 400];

const isNested = (value) => typeof value === "object" && value !== null;
const more = (count) => `… and ${count.toLocaleString("en")} more`;

export const clipped = (text, most = MAX_CHARACTERS) => (text.length > most ? `${text.slice(0, most)}…` : text);

export const figure = (value, digits = 5) =>
  `${Number.isSafeInteger(value) ? value : Number(value.toPrecision(digits))}`.replace(/^-/, "−");

const scalar = (value) => (typeof value === "number" ? figure(value) : value === null ? "–" : clipped(`${value}`));

// All levels share one allowance of rows, since a limit for each would multiply.
export function tree(value, allowance = { rows: MAX_ROWS }, depth = 0) {
  if (!isNested(value)) return scalar(value);
  const keys = Object.keys(value);
  if (keys.length === 0) return h("span", { class: "quiet" }, "empty");
  if (Array.isArray(value) && !value.slice(0, MAX_ITEMS).some(isNested)) {
    return [value.slice(0, MAX_ITEMS).map(scalar).join(", "), keys.length > MAX_ITEMS && h("span", { class: "quiet" }, ` ${more(keys.length - MAX_ITEMS)}`)];
  }
  if (depth === MAX_DEPTH) return clipped(JSON.stringify(value));
  const shown = keys.slice(0, Math.min(allowance.rows, depth ? MAX_ITEMS : MAX_ROWS / 2));
  allowance.rows -= shown.length;
  return h("dl", { class: "tree" },
    shown.map((key) => h("div", {}, h("dt", {}, clipped(key, 60)), h("dd", {}, tree(value[key], allowance, depth + 1)))),
    keys.length > shown.length && h("div", { class: "quiet" }, more(keys.length - shown.length)));
}

export const valuesUnder = (title, value) => h("figure", {}, h("h3", {}, title), h("div", { class: "scroll values", tabindex: 0 }, tree(value)));

// What a trial was asked to do, if more than plain ACKs.
export function protocol({ kind, request }, most) {
  if (kind === "send") return `${request.feedback ?? "collision"} feedback`;
  if (!request.experiment) return null;
  const options = Object.entries(request.options ?? {}).map(([name, value]) => `${name}=${clipped(typeof value === "string" ? value : JSON.stringify(value), 60)}`);
  return clipped(`${request.experiment}${options.length ? ` (${options.join(", ")})` : ""}`, most);
}
