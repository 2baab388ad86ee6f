// One trial: its score, and a grid of receivers by rounds.

import { actions } from "./actions.js";
import { get, hasEnded } from "./api.js";
import { $, fixed, h, plural, show } from "./dom.js";
import { RADIOS } from "./lab.js";
import { legend, outcome, OUTCOMES, silence } from "./marks.js";
import { getRecorded, recorded } from "./recorded.js";
import { deliversLittle, unusual } from "./settings.js";
import { protocol, valuesUnder } from "./values.js";
import { ourWords, stateText, when, whose } from "./words.js";

const [CELL_PX, LETTER_PX, SPARE_PX] = [18, 7.5, 76];
const parts = { head: h("div"), actions: h("div", { class: "buttons" }), score: h("div"), outcome: h("div"), grid: h("div"),
  pager: h("div", { class: "buttons pager" }) };
$("trial").append(h("div", { class: "top" }, parts.head, parts.actions), parts.score, parts.outcome, recorded, parts.grid, parts.pager);

// `first` is the first round shown, or null to follow the newest.
let view = {};
const refresh = () => dispatchEvent(new Event("refresh"));

function outcomeText({ kind, outcome: result }) {
  if (kind === "relay") return `${result.bits} bits each way. Bit errors: ${Object.entries(result.bit_errors).map(([name, n]) => `${n} at ${name}`).join(", ")}.`;
  const lacking = [...(result.refuted ?? []), ...result.gave_up];
  return `${result.name} reached ${plural(result.delivered.length, "node")}${lacking.length ? `, but not ${lacking.join(", ")}` : ""}.`;
}

// A send that an earlier version stored has no times.
function outcomeValues({ kind, outcome: result }) {
  if (result == null) return null;
  if (kind === "trial") return Object.keys(result).length > 0 && valuesUnder("Outcome", result);
  const times = Object.entries(result.completed_s ?? {}).map(([name, seconds]) => `${name} ${fixed(seconds, 3)} s`);
  return times.length > 0 && h("p", { class: "quiet" }, `Time until each node had the file: ${times.join(", ")}.`);
}

const message = (kind, text) => (text.includes("\n") ? h("p", { class: `${kind} traceback` }, text) : h("p", { class: kind }, ourWords(text)));

function score(trial) {
  const { summary } = trial;
  const sent = trial.kind === "send" ? trial.outcome : null;
  const figure = (value, text, bad) => h("div", { class: bad && "bad" }, h("dd", {}, value), h("dt", {}, text));
  return [
    // A bar with no value is animated, and would have the page painted without a pause.
    trial.state === "running" && trial.request.frames && h("progress", { value: summary.frames, max: trial.request.frames }),
    trial.kind !== "trial" && trial.outcome && h("p", {}, outcomeText(trial)),
    h("dl", { class: "figures" },
      summary.due != null && figure(`${summary.delivered} / ${summary.due}`, "ACKs delivered", deliversLittle(summary)),
      figure(`${summary.exact} / ${summary.frames}`, "rounds exact"),
      figure(`${summary.false_acks}`, "false ACKs", summary.false_acks > 0),
      figure(`${summary.missed_acks}`, "missed ACKs", summary.missed_acks > 0),
      figure(`${summary.uncertain}`, "uncertain rounds", summary.uncertain > 0),
      summary.vetoed > 0 && figure(`${summary.decoder_false_acks}`, "false before the veto"),
      figure(`${fixed(summary.air_seconds, 2)} s`, "on air"),
      sent?.goodput_bps != null && figure(`${fixed(sent.goodput_bps / 1e3, 1)} kbit/s`, "goodput"),
      sent?.feedback_share != null && figure(`${fixed(100 * sent.feedback_share, 1)} %`, "of sending was feedback")),
    trial.error && message("problem", trial.error),
    trial.notes.slice(0, 5).map((note) => message("note", note)),
    trial.notes.length > 5 && h("p", { class: "quiet" }, `And ${plural(trial.notes.length - 5, "more note")}: see “testbed trials show ${trial.id}”.`),
  ];
}

function grid(trial, rounds, opened) {
  const muted = new Set(trial.request.mute);
  const link = (round) => `trials/${trial.id}/${round.sequence}`;
  const cell = (round, name) => {
    const kind = outcome(round, name);
    const why = kind !== "unaddressed" && kind !== "symbols" && silence(round, name);
    const words = round.addressed?.length === 0 ? "an announcement, which asks for no ACK" : `${OUTCOMES[kind][1]}${why ? ` (${why})` : ""}`;
    return h("td", { class: `mark ${kind}${round.sequence === opened ? " opened" : ""}`, title: `Round ${round.sequence}, ${name}: ${words}` }, OUTCOMES[kind][0]);
  };
  // A live grid moves on several times a second, so a mouse picks its round as it is pressed.
  const onpointerdown = (event) => {
    const round = rounds[event.target.closest("td")?.cellIndex - 1];
    if (round && event.pointerType === "mouse") location.hash = link(round);
  };
  const onclick = ({ target, pointerType }) => pointerType === "mouse" || onpointerdown({ target, pointerType: "mouse" });
  return [
    h("div", { class: "scroll tall" }, h("table", { class: trial.receivers.length > 24 ? "grid dense" : "grid", onpointerdown, onclick },
      h("thead", {}, h("tr", {}, h("th", {}, "Round"), rounds.map((round) => h("th", { scope: "col" },
        h("a", { href: `#${link(round)}`, "aria-label": `Open round ${round.sequence}` }, round.sequence % 5 ? "" : `${round.sequence}`))))),
      h("tbody", {}, trial.receivers.map((name) => h("tr", {}, h("th", { scope: "row" }, name, muted.has(name) && h("small", {}, " muted")), rounds.map((round) => cell(round, name))))))),
    trial.receivers.length > 24 && h("p", { class: "quiet" }, `${trial.receivers.length} receivers. Scroll the grid to see them all.`),
    legend(trial.kind === "trial" && !trial.request.experiment),
  ];
}

export async function showTrial(trial, opened, user) {
  const total = trial.summary.frames;
  const letters = Math.max(6, ...trial.receivers.map((name) => name.length + 5 * (trial.request.mute?.includes(name) ?? 0)));
  const namesPx = Math.min(LETTER_PX * letters, 0.4 * innerWidth);
  const count = Math.max(5, Math.floor(($("trial").clientWidth - namesPx - SPARE_PX) / CELL_PX));
  if (view.id !== trial.id) {
    view = { id: trial.id, first: hasEnded(trial) ? 0 : null };
    if (matchMedia("(max-width: 860px)").matches) scrollTo(0, 0);
  }
  let first = view.first ?? Math.max(0, total - count);
  if (opened < total && (opened !== view.opened || count !== view.count)) {
    view.first = first = opened >= first && opened < first + count ? first : opened - (opened % count);
  }
  Object.assign(view, { opened: opened < total ? opened : undefined, count });
  const [{ items: rounds }, showRecorded] = await Promise.all([
    get(`/trials/${trial.id}/frames?offset=${first}&limit=${count}`), getRecorded(trial)]);

  show(parts.head, [trial.id, trial.label, stateText(trial)], () => [
    h("h2", {}, `${trial.label ?? `${trial.kind[0].toUpperCase()}${trial.kind.slice(1)} of ${when(trial.created_at)}`} `, h("span", { class: `state ${trial.state}` }, stateText(trial))),
    protocol(trial) && h("p", { class: "protocol" }, trial.request.experiment ? "Experiment " : "With ", protocol(trial)),
    h("p", { class: "quiet" }, `${RADIOS[trial.radios]} · ${trial.code} code, ${trial.ack_symbols} symbols · ${trial.decoder} decoder · seed ${trial.seed}`,
      unusual(trial, 8).map((words) => ` · ${words}`)),
    h("p", { class: "quiet" }, `By ${whose(trial.user)}, ${when(trial.created_at)} · ${trial.id}`,
      trial.rerun_of && [" · ", h("a", { href: `#compare/${trial.rerun_of}/${trial.id}` }, "compare with the trial that it repeats")]),
  ]);
  show(parts.actions, [trial.id, trial.label, hasEnded(trial), user], () => actions(trial, user));
  show(parts.score, trial, () => score(trial));
  show(parts.outcome, [trial.id, trial.outcome], () => outcomeValues(trial));
  showRecorded();
  show(parts.grid, [trial.id, rounds, opened], () => rounds.length > 0 && grid(trial, rounds, opened));
  const go = (text, to, disabled) => h("button", { disabled, onclick: () => { view.first = to(); refresh(); } }, text);
  view.shown = first;
  const atEnd = first + count >= total;
  show(parts.pager, [trial.id, !first, atEnd, total > 0, count, opened === undefined], () => total > 0 && [
    h("span", { class: "quiet" }, opened === undefined ? "Select a column to see how that round was decoded." : ""),
    (first > 0 || !atEnd) && [go("First", () => 0, !first), go("Earlier", () => Math.max(0, view.shown - count), !first),
      go("Later", () => view.shown + count, atEnd), go("Latest", () => null, atEnd)],
  ]);
}
