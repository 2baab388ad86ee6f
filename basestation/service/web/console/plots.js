// The pictures of a round, whose levels are in units of the noise.

import { fixed, svg } from "./dom.js";
import { fitted, line, picture, text, widthOf } from "./drawing.js";

// Those of the pulses that lie among the first `count` symbols, each `step` wide.
const shades = (pulses, count, step, height) => pulses.filter((pulse) => pulse.first_symbol <= count).map(({ first_symbol: first, last_symbol: last }) =>
  svg("rect", { x: 22 + (first - 1) * step, y: 2, width: Math.max(1, (Math.min(last, count) - first + 1) * step), height, class: "removed" }));

// The whole of an ACK that is longer than its waveform.
export function pulseStrip(pulses, length, drawn, width) {
  const step = (width - 22) / length;
  return picture(width, 36, "Where the pulses lie in the whole ACK",
    line(22, 10, width, 10, "rule"), line(22, 10, 22 + drawn * step, 10, "wave"), shades(pulses, length, step, 16),
    text(22, 32, "the whole ACK"), text(width, 32, `${length}`, "end"));
}

export function waveform(shown, pulses, width) {
  const top = Math.max(1, ...shown.flat().map(Math.abs));
  const step = (width - 22) / shown.length;
  const rail = (part, middle, name) => [
    line(22, middle, width, middle, "rule"),
    text(4, middle + 4, name, "start", "name"),
    svg("path", { class: "wave", d: shown.map((z, k) => `${k ? "V" : "M22 "}${(middle - (28 * z[part]) / top).toFixed(1)}h${step.toFixed(2)}`).join("") }),
  ];
  return picture(width, 146, "The collided waveform",
    shades(pulses, shown.length, step, 126), rail(0, 32, "I"), rail(1, 98, "Q"),
    text(22, 143, "symbol 1"), text(width, 143, `${shown.length}`, "end"));
}

export function spectrum({ offsets_hz: offsets, received_db: received, removed_db: removed }, width) {
  const [left, height] = [50, 132];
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

export function plane(nodes, thresholdDb, width) {
  const size = Math.min(width, 330);
  const [x0, y0, radius] = [width / 2, size / 2, size / 2 - 26];
  const low = Math.floor(Math.max(thresholdDb, -60) / 10) * 10 - 10;
  const high = Math.max(low + 40, Math.ceil(Math.max(...nodes.map((node) => node.snr_db)) / 10) * 10);
  const reach = (level) => (Math.max(0, level - low) / (high - low)) * radius;
  const ring = (level, kind) => svg("circle", { cx: x0, cy: y0, r: reach(level), class: kind });
  const rings = [high, high - 20];
  const points = nodes.map((node) => {
    const angle = Math.atan2(node.gain[1], node.gain[0]);
    return { ...node, angle, x: x0 + reach(node.snr_db) * Math.cos(angle), y: y0 - reach(node.snr_db) * Math.sin(angle) };
  });
  // A name moves away from the middle until it is clear of every point and name, or else is left out.
  const taken = points.map(({ x, y }) => ({ x, y, half: 4 }));
  const label = ({ name, angle, x, y }) => {
    const words = fitted(name, width / 2);
    const spot = { half: widthOf(words) / 2, y: y - 13 * Math.sin(angle) };
    const side = Math.abs(Math.cos(angle)) < 0.3 ? 0 : Math.sign(x - x0);
    spot.x = Math.min(Math.max(x + side * (7 + spot.half), spot.half), width - spot.half);
    while (taken.some((other) => Math.abs(other.x - spot.x) < other.half + spot.half && Math.abs(other.y - spot.y) < 12)) spot.y += y > y0 ? 4 : -4;
    taken.push(spot);
    return spot.y > 9 && spot.y < size - 8 && text(spot.x, spot.y + 4, words, "middle", "name");
  };
  const marks = points.map((point) => [point.passed && line(x0, y0, point.x, point.y, "arm"),
    svg("circle", { cx: point.x, cy: point.y, r: point.passed ? 4.5 : 3, class: point.look }, svg("title", {}, `${point.name}: ${fixed(point.snr_db, 1)} dB`)),
    point.passed && nodes.length <= 16 && label(point)]);
  return picture(width, size + 12, "Each node's gain in the complex plane", rings.map((level) => ring(level, "rule")),
    text(2, size + 8, `Rings: ${rings.map((level) => fixed(level, 0)).reverse().join(" and ")} dB SNR`),
    line(x0 - radius, y0, x0 + radius, y0, "rule"), line(x0, y0 - radius, x0, y0 + radius, "rule"), ring(thresholdDb, "threshold"), marks);
}

// Every node, in pictures of 16 that each have the scale. A long name stands over its bar.
export function bars(nodes, width) {
  const namesPx = 8 + Math.max(...nodes.map(({ name }) => widthOf(name)));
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
          above ? text(2, y, fitted(node.name, width - 2), "start", "name") : text(left - 8, y + thick / 2 + 4, node.name, "end", "name"),
          svg("rect", { x: left, y: y + thick * 0.2, width: Math.max(2, x(node.statistic) - left), height: thick * 0.6, rx: 2,
            class: node.look }, svg("title", {}, `${node.name}: ${fixed(node.statistic, 1)} against ${fixed(node.threshold, 1)}`))].reverse();
      }));
  });
}
