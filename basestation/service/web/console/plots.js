// The pictures of a round, whose levels are in units of the noise, and of a recorded number.

import { fixed, svg } from "./dom.js";
import { clipped, figure } from "./values.js";

const text = (x, y, words, anchor = "start", kind = "tick") => svg("text", { x, y, "text-anchor": anchor, class: kind }, words);
const line = (x1, y1, x2, y2, kind) => svg("line", { x1, y1, x2, y2, class: kind });
const picture = (width, height, label, ...children) => svg("svg", { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": label }, children);
const LETTER_PX = 6.6;
const decibels = (ratio) => 10 * Math.log10(Math.max(ratio, 1e-9));

export function waveform(shown, width, weightedDb = []) {
  const top = Math.max(1, ...shown.flat().map(Math.abs));
  const step = (width - 22) / shown.length;
  const rail = (part, middle, name) => [
    line(22, middle, width, middle, "rule"),
    text(4, middle + 4, name, "start", "name"),
    svg("path", { class: "wave", d: shown.map((z, k) => `${k ? "V" : "M22 "}${(middle - (28 * z[part]) / top).toFixed(1)}h${step.toFixed(2)}`).join("") }),
  ];
  return picture(width, 146, "The collided waveform",
    shown.map((_, k) => weightedDb[k] > 0 && svg("rect", { x: 22 + k * step, y: 2, width: step, height: 126, class: "removed" })), rail(0, 32, "I"), rail(1, 98, "Q"),
    text(22, 143, "symbol 1"), text(width, 143, `${shown.length}`, "end"));
}

export function spectrum({ offsets_hz: offsets, received_db: received, removed_db: removed }, width) {
  const [left, height] = [44, 132];
  const top = Math.ceil(Math.max(10, ...received) / 10) * 10;
  const x = (k) => left + ((width - left) * k) / (offsets.length - 1);
  const y = (db) => 6 + (height * (top - Math.max(db, -10))) / (top + 10);
  const points = (levels) => levels.map((db, k) => `${x(k).toFixed(1)},${y(db).toFixed(1)}`);
  const kept = received.map((db, k) => db - removed[k]);
  const kilohertz = (k) => `${fixed(offsets[k] / 1e3, 0)} kHz`;
  return picture(width, height + 26, "The window's spectrum",
    [0, top].map((db) => [line(left, y(db), width, y(db), "rule"), text(left - 6, y(db) + 4, `${db} dB`, "end")]),
    removed.some((db) => db > 0) && svg("polygon", { class: "removed", points: [...points(received), ...points(kept).reverse()].join(" ") }),
    svg("polyline", { class: "wave", points: points(received).join(" ") }),
    text(left, height + 22, kilohertz(0)), text(x(offsets.length / 2), height + 22, "carrier", "middle"), text(width, height + 22, kilohertz(offsets.length - 1), "end"));
}

export function plane(nodes, width) {
  const size = Math.min(width, 330);
  const [x0, y0, radius] = [width / 2, size / 2, size / 2 - 26];
  const levelOf = ({ gain }) => decibels(gain[0] ** 2 + gain[1] ** 2);
  const thresholds = nodes.map((n) => levelOf(n) + decibels(n.threshold / Math.max(n.statistic, 1e-3))).sort((a, b) => a - b);
  const threshold = thresholds[thresholds.length >> 1];
  const low = Math.floor(Math.max(threshold, -60) / 10) * 10 - 10;
  const high = Math.max(low + 40, Math.ceil(Math.max(...nodes.map(levelOf)) / 10) * 10);
  const reach = (level) => (Math.max(0, level - low) / (high - low)) * radius;
  const ring = (level, kind) => svg("circle", { cx: x0, cy: y0, r: reach(level), class: kind });
  const rings = [high, high - 20];
  const labels = [];
  const points = nodes.map((node) => {
    const [angle, r] = [Math.atan2(node.gain[1], node.gain[0]), reach(levelOf(node))];
    const [x, y] = [x0 + r * Math.cos(angle), y0 - r * Math.sin(angle)];
    const present = node.statistic > node.threshold;
    const spot = { x: x + 9 * Math.cos(angle), y: y - 12 * Math.sin(angle) + 4 };
    spot.half = (LETTER_PX * node.name.length) / 2;
    const side = Math.abs(Math.cos(angle)) < 0.3 ? 0 : Math.sign(x - x0);
    spot.x = Math.min(Math.max(spot.x + side * spot.half, spot.half), width - spot.half);
    while (labels.some((other) => Math.abs(other.x - spot.x) < other.half + spot.half && Math.abs(other.y - spot.y) < 12)) spot.y += y > y0 ? 4 : -4;
    if (present) labels.push(spot);
    return [present && line(x0, y0, x, y, "arm"),
      svg("circle", { cx: x, cy: y, r: present ? 4.5 : 3, class: present ? "present" : "absent" }, svg("title", {}, node.name)),
      present && nodes.length <= 16 && 2 * spot.half < width && text(spot.x, spot.y, node.name, "middle", "name")];
  });
  return picture(width, size, "Each node's gain in the complex plane", rings.map((level) => ring(level, "rule")),
    text(0, size - 4, `Rings: ${rings.map((level) => fixed(level, 0)).reverse().join(" and ")} dB SNR`),
    line(x0 - radius, y0, x0 + radius, y0, "rule"), line(x0, y0 - radius, x0, y0 + radius, "rule"), ring(threshold, "threshold"), points);
}

// Every node, in pictures of 16 that each have the scale. A long name stands over its bar.
export function bars(nodes, width) {
  const namesPx = 10 + LETTER_PX * Math.max(...nodes.map(({ name }) => name.length));
  const [left, above] = namesPx < 0.45 * width ? [namesPx, 0] : [0, 13];
  const pitch = (nodes.length > 12 ? 17 : 28) + above;
  const top = Math.max(3, Math.ceil(Math.log10(Math.max(...nodes.map((n) => n.statistic)))));
  const x = (value) => left + ((Math.log10(Math.max(value, 0.1)) + 1) / (top + 1)) * (width - left - 18);
  const decades = Array.from({ length: top + 1 }, (_, power) => power).filter((power) => (width - left) / top > 34 || power % 2 === 0);
  const groups = Array.from({ length: Math.ceil(nodes.length / 16) }, (_, n) => nodes.slice(16 * n, 16 * n + 16));
  return groups.map((group) => {
    const height = 22 + pitch * group.length;
    return picture(width, height, "Each node's statistic against its threshold",
      decades.map((power) => [line(x(10 ** power), 18, x(10 ** power), height, "rule"),
        text(x(10 ** power), 11, power < 3 ? `${10 ** power}` : `${10 ** (power % 3)}${"kMG"[Math.floor(power / 3) - 1] ?? ""}`, "middle")]),
      group.map((node, index) => {
        const [y, thick] = [20 + pitch * index + above, pitch - above];
        return [line(x(node.threshold), y, x(node.threshold), y + thick, "threshold"),
          above ? text(0, y, node.name, "start", "name") : text(left - 8, y + thick / 2 + 4, node.name, "end", "name"),
          svg("rect", { x: left, y: y + thick * 0.2, width: Math.max(2, x(node.statistic) - left), height: thick * 0.6, rx: 2,
            class: node.statistic > node.threshold ? "present" : "absent" }, svg("title", {}, `${node.name}: ${fixed(node.statistic, 1)} against ${fixed(node.threshold, 1)}`))].reverse();
      }));
  });
}

// Round numbers, about `count` steps apart, from at most `low` to at least `high`.
function ticks(low, high, count, leastStep = 0) {
  const rough = Math.max(high / count - low / count, leastStep);
  const decade = 10 ** Math.floor(Math.log10(rough));
  const step = decade * [1, 2, 5, 10].find((factor) => factor * decade >= rough * 0.999);
  const first = Math.floor(low / step);
  return Array.from({ length: Math.ceil(high / step) - first + 1 }, (_, k) => (first + k) * step);
}

export function series({ sequences, values }, name, rounds, width) {
  const [least, most] = [Math.min(...values), Math.max(...values)];
  const isLog = least > 0 && most > 1000 * least;
  const heights = isLog ? values.map(Math.log10) : values;
  const size = Math.max(-least, most);
  const margin = most - least > size * 1e-6 ? 0 : size / 10 || 1;
  const levels = isLog ? ticks(Math.log10(least), Math.log10(most), 4, 1)
    : ticks(least - margin, most + margin, 4, values.every(Number.isInteger) ? 1 : 0);
  const labels = levels.map((level) => {
    const value = Number((isLog ? 10 ** level : level).toPrecision(9));
    return `${value && (Math.abs(value) < 1e-3 || Math.abs(value) >= 1e6) ? value.toExponential() : value}`.replaceAll("-", "−");
  });
  const [left, right, top, bottom] = [28 + 7 * Math.max(...labels.map((label) => label.length)), width - 18, 10, 180];
  const last = Math.max(1, rounds - 1, sequences.at(-1)); // A live series may be newer than the count.
  const x = (sequence) => left + ((right - left) * sequence) / last;
  const y = (level) => bottom - (bottom - top) * ((level - levels[0]) / (levels.at(-1) - levels[0]));
  const points = heights.map((level, k) => [x(sequences[k]).toFixed(1), y(level).toFixed(1)]);
  const title = `${clipped(name, 18)}${isLog ? " (log scale)" : ""}`;
  return picture(width, bottom + 36, `${name} in each round`,
    levels.map((level, k) => [line(left, y(level), right, y(level), "rule"), text(left - 6, y(level) + 4, labels[k], "end")]),
    ticks(0, last, width > 640 ? 10 : 4, 1).filter((sequence) => sequence <= last).map((sequence) =>
      [line(x(sequence), bottom, x(sequence), bottom + 4, "rule"), text(x(sequence), bottom + 16, `${sequence}`, "middle")]),
    text((left + right) / 2, bottom + 32, "Round", "middle", "name"),
    svg("g", { transform: `translate(12 ${(top + bottom) / 2}) rotate(-90)` }, text(0, 0, title, "middle", "name")),
    svg("polyline", { class: "wave", points: points.join(" ") }),
    points.length <= width / 8 && points.map(([cx, cy], k) =>
      svg("circle", { cx, cy, r: 2.5, class: "present" }, svg("title", {}, `Round ${sequences[k]}: ${figure(values[k])}`))));
}
