// The picture of a recorded number.

import { svg } from "./dom.js";
import { fitted, line, picture, text, widthOf } from "./drawing.js";
import { figure } from "./values.js";

// Ticks that are closer than this share of their size cannot be told apart in 15 digits.
const FINEST = 1e-13;

// Round numbers, about `count` steps apart, from at most `low` to at least `high`.
function ticks(low, high, count, leastStep = 0) {
  const rough = Math.max(high / count - low / count, leastStep, 1e-300);
  const decade = 10 ** Math.floor(Math.log10(rough));
  const step = decade * [1, 2, 5, 10].find((factor) => factor * decade >= rough * 0.999);
  const first = Math.floor(low / step);
  return Array.from({ length: Math.ceil(high / step) - first + 1 }, (_, k) => (first + k) * step);
}

// Written out, unless an exponent is much shorter for all of them.
function labelsOf(levels) {
  const values = levels.map((level) => Number(level.toPrecision(15)));
  const [plain, short] = [values.map(String), values.map((value) => (value ? value.toExponential() : "0"))];
  const longest = (labels) => Math.max(...labels.map((label) => label.length));
  return (longest(short) + 1 < longest(plain) ? short : plain).map(figure);
}

export function series({ rounds, step, columns }, name, width) {
  const values = columns.flatMap(([, low, high]) => [low, high]);
  const [least, most] = [Math.min(...values), Math.max(...values)];
  const isLog = least > 0 && most > 1000 * least;
  const size = Math.max(-least, most);
  const margin = most > least ? 0 : size / 10 || 1;
  const levels = isLog ? ticks(Math.log10(least), Math.log10(most), 4, 1)
    : ticks(least - margin, most + margin, 4, Math.max(FINEST * size, values.every(Number.isInteger) ? 1 : 0));
  const labels = labelsOf(levels.map((level) => (isLog ? Number(`1e${level}`) : level)));
  const [left, right, top, bottom] = [28 + Math.max(...labels.map((label) => widthOf(label, 11))), width - 24, 10, 180];
  const last = Math.max(1, rounds - 1);
  const x = (sequence) => (left + ((right - left) * sequence) / last).toFixed(1);
  const y = (level) => bottom - (bottom - top) * ((level - levels[0]) / (levels.at(-1) - levels[0]) || 0);
  const height = (value) => y(isLog ? Math.log10(value) : value).toFixed(1);
  const [lows, highs] = [1, 2].map((side) => columns.map((column) => `${x(column[0])},${height(column[side])}`));
  const scale = isLog ? " (log scale)" : "";
  return picture(width, bottom + 36, `${name} in each round`,
    levels.map((level, k) => [line(left, y(level), right, y(level), "rule"), text(left - 6, y(level) + 4, labels[k], "end")]),
    ticks(0, last, Math.min(10, Math.max(1, (right - left) / (24 + widthOf(`${last}`)))), 1).filter((sequence) => sequence <= last).map((sequence) =>
      [line(x(sequence), bottom, x(sequence), bottom + 4, "rule"), text(x(sequence), bottom + 16, `${sequence}`, "middle")]),
    text((left + right) / 2, bottom + 32, "Round", "middle", "name"),
    svg("g", { transform: `translate(14 ${(top + bottom) / 2}) rotate(-90)` }, text(0, 0, fitted(name, bottom - widthOf(scale)) + scale, "middle", "name")),
    step > 1 ? svg("polygon", { class: "band", points: [...highs, ...lows.reverse()].join(" ") }) : svg("polyline", { class: "wave", points: lows.join(" ") }),
    columns.length <= width / 8 && columns.map(([sequence, low, high]) => [...new Set([low, high])].map((value) =>
      svg("circle", { cx: x(sequence), cy: height(value), r: 2.5, class: "present" },
        svg("title", {}, `Round ${sequence}${step > 1 ? ` to ${sequence + step - 1}` : ""}: ${figure(value)}`)))));
}
