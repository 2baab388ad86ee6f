// One trial: its score, and a grid of receivers by rounds.

import { actions } from "./actions.js";
import { get, hasEnded } from "./api.js";
import { $, button, fixed, h, plural, show } from "./dom.js";
import { widthOf } from "./drawing.js";
import { RADIOS } from "./lab.js";
import { frameKind, legend, outcome, OUTCOMES, silence } from "./marks.js";
import { go, refresh } from "./place.js";
import { recorded, showRecorded } from "./recorded.js";
import { deliversLittle, unusual } from "./settings.js";
import { linesUnder, protocol } from "./values.js";
import { names, ourWords, sentence, stateText, when, whose } from "./words.js";

const [CELL_PX, SPARE_PX] = [18, 76];
const parts = { head: h("div"), actions: h("div", { class: "buttons" }), refusal: h("div"), score: h("div"), outcome: h("div"),
  recorded, grid: h("div"), pager: h("div", { class: "buttons pager" }) };
$("trial").append(...Object.values(parts));

// `first` is the first round to show, or null to follow the newest.
let view = {};
let served = {};

function outcomeText({ kind, outcome: result }) {
  if (kind === "relay") return `${result.bits} bits each way. Bit errors: ${Object.entries(result.bit_errors).map(([name, n]) => `${n} at ${name}`).join(", ")}.`;
  const lacking = [...(result.refuted ?? []), ...result.gave_up];
  return `${result.name} reached ${names(result.delivered) || "nobody"}${lacking.length ? `, but not ${names(lacking)}` : ""}.`;
}

// A send that an earlier version stored has no times.
function outcomeValues({ kind, outcome: result }, lines) {
  if (result == null) return null;
  if (kind === "trial") return linesUnder("Outcome", lines);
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
      figure(`${summary.exact} / ${summary.decoded ?? summary.frames}`, "rounds exact"),
      figure(`${summary.false_acks}`, "false ACKs", summary.false_acks > 0),
      figure(`${summary.missed_acks}`, "missed ACKs", summary.missed_acks > 0),
      figure(`${summary.uncertain}`, "uncertain rounds", summary.uncertain > 0),
      summary.vetoed > 0 && [figure(`${summary.decoder_false_acks}`, "false before the veto"), figure(`${summary.decoder_missed_acks}`, "missed before the veto")],
      figure(`${fixed(summary.air_seconds, 3)} s`, trial.request.fast ? "on the modelled air" : "on air"),
      sent?.goodput_bps != null && figure(`${fixed(sent.goodput_bps / 1e3, 1)} kbit/s`, "goodput"),
      sent?.confirmed_s != null && figure(`${fixed(sent.confirmed_s, 3)} s`, "until the sender was sure"),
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
    const toNobody = round.is_call ? "an open call, which asks for no ACK" : "an announcement, which asks for no ACK";
    const words = round.addressed?.length === 0 && kind !== "symbols" ? toNobody : `${OUTCOMES[kind][1]}${why ? ` (${why})` : ""}`;
    return h("td", { class: `mark ${kind}${round.sequence === opened ? " opened" : ""}`, title: `Round ${round.sequence}, ${name}: ${words}` }, OUTCOMES[kind][0]);
  };
  const kinds = rounds.map(frameKind);
  const kindCell = (kind, n) => h("td", { class: "mark frame", title: kind && `Round ${rounds[n].sequence}: ${kind[1]}` }, kind?.[0]);
  // A live grid moves on several times a second, so a mouse picks its round as it is pressed.
  const onpointerdown = (event) => {
    const round = rounds[event.target.closest("td")?.cellIndex - 1];
    if (round && event.pointerType === "mouse") go(link(round));
  };
  const onclick = ({ target, pointerType }) => pointerType === "mouse" || onpointerdown({ target, pointerType: "mouse" });
  return [
    h("div", { class: "scroll tall" }, h("table", { class: trial.receivers.length > 24 ? "grid dense" : "grid", onpointerdown, onclick },
      h("thead", {}, h("tr", {}, h("th", {}, "Round"), rounds.map((round) => h("th", { scope: "col" },
        h("a", { href: `#${link(round)}`, "aria-label": `Open round ${round.sequence}` }, round.sequence % 5 ? "" : `${round.sequence}`)))),
        kinds.some(Boolean) && h("tr", {}, h("th", {}, "Frame"), kinds.map(kindCell))),
      h("tbody", {}, trial.receivers.map((name) => h("tr", {}, h("th", { scope: "row" }, name, muted.has(name) && h("small", {}, " muted")), rounds.map((round) => cell(round, name))))))),
    trial.receivers.length > 24 && h("p", { class: "quiet" }, `${trial.receivers.length} receivers. Scroll the grid to see them all.`),
    legend(trial.kind === "trial" && !trial.request.experiment, [...new Set(kinds.filter(Boolean))]),
  ];
}

function head(trial) {
  const { fast, experiment } = trial.request;
  return [
    h("h2", {}, trial.label ?? `${sentence(trial.kind)} of ${when(trial.created_at)}`, " ",
      h("span", { class: `state ${trial.state}` }, stateText(trial)), fast && [" ", h("span", { class: "badge" }, "fast lab")]),
    protocol(trial) && h("p", { class: "protocol" }, experiment ? "Experiment " : "With ", protocol(trial)),
    h("p", { class: "quiet" }, `${fast ? "A model of the lab, with no radios" : RADIOS[trial.radios]} · ${trial.code} code, ${trial.ack_symbols} symbols · ${trial.decoder} decoder · seed ${trial.seed}`,
      unusual(trial, 8).map((words) => ` · ${words}`)),
    h("p", { class: "quiet" }, `By ${whose(trial.user)}, ${when(trial.created_at)} · ${trial.id}`,
      trial.rerun_of && [" · ", h("a", { href: `#compare/${trial.rerun_of}/${trial.id}` }, "compare with the trial that it repeats")]),
  ];
}

// A click counts from the round that was last asked for, which on a slow link is not yet shown.
function pager(first, atEnd) {
  const turn = (text, to, isOff) => button(text, () => { view.first = to(view.first ?? view.shown); refresh(); }, isOff);
  return [
    turn("First", () => 0, !first),
    turn("Earlier", (from) => Math.max(0, from - view.count), !first),
    turn("Later", (from) => (from + view.count < view.total ? from + view.count : view.first), atEnd),
    turn("Latest", () => null, atEnd),
  ];
}

async function getServed(trial, user) {
  const key = JSON.stringify([trial.id, trial.state, user]);
  if (served.key !== key) served = { ...await get(`/trials/${trial.id}/view`), key };
}

export async function showTrial(trial, opened, user) {
  const total = trial.summary.frames;
  const rowNames = ["Round", ...trial.receivers.map((name) => (trial.request.mute?.includes(name) ? `${name} muted` : name))];
  const namesPx = Math.min(Math.max(...rowNames.map((name) => widthOf(name, 14))), 0.4 * innerWidth);
  const count = Math.max(5, Math.floor(($("trial").clientWidth - namesPx - SPARE_PX) / CELL_PX));
  if (view.id !== trial.id) view = { id: trial.id, first: hasEnded(trial) ? 0 : null };
  let first = view.first ?? Math.max(0, total - count);
  if (opened < total && (opened !== view.opened || count !== view.count)) {
    view.first = first = opened >= first && opened < first + count ? first : opened - (opened % count);
  }
  Object.assign(view, { opened: opened < total ? opened : undefined, count, total });
  const [{ items: rounds }] = await Promise.all([get(`/trials/${trial.id}/frames?offset=${first}&limit=${count}`), getServed(trial, user)]);

  show(parts.head, [trial.id, trial.label, stateText(trial)], () => head(trial));
  show(parts.actions, [trial.label, served.key], () => actions(trial, !served.refusal));
  show(parts.refusal, served.refusal, () => served.refusal && h("p", { class: "quiet refusal" }, sentence(served.refusal)));
  show(parts.score, trial, () => score(trial));
  show(parts.outcome, served.key, () => outcomeValues(trial, served.outcome));
  showRecorded(trial);
  show(parts.grid, [trial.id, rounds, opened], () => rounds.length > 0 && grid(trial, rounds, opened));
  view.shown = first;
  const atEnd = first + count >= total;
  show(parts.pager, [!first, atEnd, total > 0, opened === undefined], () => total > 0 && [
    h("span", { class: "quiet" }, opened === undefined ? "Select a column to see how that round was decoded." : ""),
    (first > 0 || !atEnd) && pager(first, atEnd),
  ]);
}
