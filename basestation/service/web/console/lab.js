// What the lab runs on, and how each node is doing.

import { $, fixed, h, show } from "./dom.js";
import { inUnits } from "./values.js";
import { age, names, ourWords } from "./words.js";

export const RADIOS = { simulated: "Simulated radios", emulated: "Emulated boards", real: "Real radios" };

export function showHeader({ radios, air, user }) {
  Object.assign($("radios"), { className: `badge ${radios}`, hidden: false });
  $("user").hidden = false;
  show($("radios"), radios, () => RADIOS[radios]);
  show($("user"), user, () => user);
  show($("air"), air, () => `${inUnits(air.frequency, 1e6)} MHz · ${inUnits(air.sample_rate, 1e6)} MS/s · ${inUnits(air.turnaround, 1e-3)} ms turnaround`);
}

function row({ node, measured, troubled }) {
  const problems = [node.error, node.trouble && node.trouble !== node.error && `${ourWords(node.trouble)} (${troubled})`,
    ...node.faults.slice(-2).map((fault) => fault.detail)];
  const problem = [...new Set(problems.filter(Boolean))].join(" ");
  const [kind, status] = !node.online ? ["bad", "○ offline"] : node.trouble ? ["bad", "⚠ in trouble"] : ["good", "● online"];
  return h("tr", { "data-key": node.name },
    h("th", { scope: "row" }, node.name),
    h("td", { class: kind }, status),
    h("td", {}, node.radio, node.host && h("small", {}, ` on ${node.host}`)),
    [[node.snr_db, 1], [node.ppm, 1], [node.timing_error_symbols, 3]].map(
      ([value, digits]) => h("td", { class: node.trouble ? "number quiet" : "number" }, fixed(value, digits))),
    h("td", { class: "quiet" }, measured ?? "never"),
    h("td", { class: problem ? "wrap bad" : "quiet" }, problem || "none"));
}

export function showLab(nodes) {
  const heading = (text, unit) => h("th", { class: unit && "number" }, text, unit && h("small", {}, ` ${unit}`));
  const rows = nodes.map((node) => ({ node, measured: node.measured_at && age(node.measured_at), troubled: node.trouble_at && age(node.trouble_at) }));
  const named = (test) => names(nodes.filter(test).map(({ name }) => name));
  const [troubled, offline] = [named((node) => node.online && node.trouble), named((node) => !node.online)];
  show($("lab"), rows, () => [
    h("h2", {}, "Lab ", h("small", {}, `${nodes.filter((n) => n.online).length} of ${nodes.length} nodes online.`),
      h("small", { class: "bad" }, offline && ` Offline: ${offline}.`, troubled && ` In trouble: ${troubled}.`)),
    h("div", { class: "scroll tall" }, h("table", { class: "list" },
      h("thead", {}, h("tr", {}, heading("Node"), heading("Status"), heading("Radio"), heading("SNR", "dB"),
        heading("Clock", "ppm"), heading("Timing", "symbols"), heading("Measured"), heading("Trouble"))),
      h("tbody", {}, rows.map(row)))),
    nodes.every((node) => node.snr_db == null) &&
      h("p", { class: "quiet" }, "SNR, clock and timing are measured during a trial."),
  ]);
}
