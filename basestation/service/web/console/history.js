// Every trial, newest first: filter them, and tick some to compare or to export.

import { download, get } from "./api.js";
import { $, h, once, plural, show } from "./dom.js";
import { attempt } from "./notices.js";
import { deliversLittle, troubles, unusual } from "./settings.js";
import { protocol } from "./values.js";
import { stateText, when, whose } from "./words.js";

const PAGE = 8;
const ticked = new Set();
let offset = 0;
let found;

const refresh = () => dispatchEvent(new Event("refresh"));
const filters = () => new URLSearchParams([...new FormData($("filters"))].map(([name, value]) => [name, value.trim()]).filter(([, value]) => value));
$("filters").oninput = () => { offset = 0; refresh(); };
$("filters").onsubmit = (event) => event.preventDefault();

export const forget = (id) => ticked.delete(id);

// A trial that version 0.1.0 stored has no count of what was due.
function headline({ delivered, due, exact, frames }) {
  if (!frames) return "No rounds";
  return due == null ? `${exact} of ${frames} exact` : `${delivered} of ${due} delivered`;
}

function entry(trial, current) {
  const [asked, wrong] = [protocol(trial, 90), troubles(trial)];
  const onchange = ({ target }) => { ticked[target.checked ? "add" : "delete"](trial.id); refresh(); };
  return h("li", { "data-key": trial.id },
    h("input", { type: "checkbox", checked: ticked.has(trial.id), "aria-label": `Choose ${trial.id}`, onchange }),
    h("a", { href: `#trials/${trial.id}`, "aria-current": trial.id === current && "true" },
      trial.label && h("strong", {}, trial.label),
      h("span", { class: deliversLittle(trial.summary) && "bad" }, headline(trial.summary)),
      h("span", { class: `state ${trial.state}` }, stateText(trial)),
      wrong.length > 0 && h("small", { class: "bad" }, `⚠ ${wrong.join(", ")}`),
      asked && h("small", { class: "protocol" }, asked),
      h("small", {}, [trial.kind !== "trial" && trial.kind, trial.code, trial.decoder, ...unusual(trial, 2), trial.radios].filter(Boolean).join(" · ")),
      h("small", {}, `${whose(trial.user)}, ${when(trial.created_at)}`)));
}

// When another trial is opened, this turns to its page.
export async function getHistory(opened) {
  const page = () => get(`/trials?offset=${offset}&limit=${PAGE}&${filters()}`);
  let history = await page();
  if (opened && opened !== found && !history.items.some(({ id }) => id === opened)) {
    const { total: newer } = await get(`/trials?limit=1&newer_than=${opened}&${filters()}`);
    offset = newer - (newer % PAGE);
    history = await page();
  }
  found = opened;
  if (offset === 0 || history.items.length > 0) return history;
  offset = Math.max(0, PAGE * Math.ceil(history.total / PAGE) - PAGE);
  return page();
}

export function showHistory({ items, total }, current) {
  const turn = (text, step, disabled) => h("button", { disabled, onclick: () => { offset = Math.max(0, offset + step); refresh(); } }, text);
  const [ids, isFiltered] = [[...ticked], `${filters()}` !== ""];
  $("filters").hidden = total === 0 && !isFiltered;
  show($("count"), total, () => total > 0 && plural(total, "trial"));
  show($("entries"), [items, total, current, ids, isFiltered], () => [
    h("ol", {}, items.map((trial) => entry(trial, current))),
    total === 0 && h("p", { class: "quiet" }, isFiltered ? "No trial matches. A label or a user must be typed whole."
      : "No trials yet. Start one: every node replies at the same instant, and the basestation tells from that collision who did."),
    total > PAGE && h("div", { class: "buttons", "data-key": "pages" }, turn("Newer", -PAGE, !offset), turn("Older", PAGE, offset + PAGE >= total)),
    ids.length > 0 && h("div", { class: "buttons", "data-key": "ticked" },
      h("button", { disabled: ids.length !== 2, title: "Tick two trials", onclick: () => { location.hash = `compare/${ids.join("/")}`; } }, "Compare"),
      h("button", { onclick: once(() => attempt(() => download("/exports", "trials.csv", { ids }))) }, `Export ${ids.length}`),
      h("button", { onclick: () => { ticked.clear(); refresh(); } }, "Untick")),
  ]);
}
