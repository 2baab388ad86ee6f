// The queue, and every trial, newest first. The filters are kept in the address.

import { get } from "./api.js";
import { $, button, h, plural, show } from "./dom.js";
import { refresh } from "./place.js";
import { deliversLittle, troubles, unusual } from "./settings.js";
import { tickBox, tickedIds } from "./ticked.js";
import { protocol } from "./values.js";
import { stateText, when, whose } from "./words.js";

const PAGE = 8;
let offset = 0;
let found;

const filters = () => new URLSearchParams([...new FormData($("filters"))].map(([name, value]) => [name, value.trim()]).filter(([, value]) => value));

function readFilters() {
  const given = new URLSearchParams(location.search);
  for (const control of $("filters").elements) control.value = given.get(control.name) ?? "";
}

readFilters();
addEventListener("popstate", () => { readFilters(); refresh(); });
$("filters").onsubmit = (event) => event.preventDefault();
$("filters").oninput = () => {
  history.replaceState(null, "", Object.assign(new URL(location), { search: filters() }));
  offset = 0;
  refresh();
};

// A trial that version 0.1.0 stored has no count of what was due.
function headline({ delivered, due, exact, frames }) {
  if (!frames) return "No rounds";
  return due == null ? `${exact} of ${frames} exact` : `${delivered} of ${due} delivered`;
}

function entry(trial, current) {
  const [asked, wrong] = [protocol(trial, 90), troubles(trial)];
  return h("li", { "data-key": trial.id },
    tickBox(trial, "Choose"),
    h("a", { href: `#trials/${trial.id}`, "aria-current": trial.id === current && "true" },
      trial.label && h("strong", {}, trial.label),
      h("span", { class: deliversLittle(trial.summary) && "bad" }, headline(trial.summary)),
      h("span", { class: `state ${trial.state}` }, stateText(trial)),
      wrong.length > 0 && h("small", { class: "bad" }, `⚠ ${wrong.join(", ")}`),
      asked && h("small", { class: "protocol" }, asked),
      h("small", {}, [trial.kind !== "trial" && trial.kind, trial.code, trial.decoder, ...unusual(trial, 2), trial.request.fast ? "fast lab" : trial.radios].filter(Boolean).join(" · ")),
      h("small", {}, `${whose(trial.user)}, ${when(trial.created_at)}`),
      h("small", {}, trial.id)));
}

// When another trial is opened, this turns to its page.
export async function getHistory(opened) {
  const getPage = () => get(`/trials?offset=${offset}&limit=${PAGE}&${filters()}`);
  let page = await getPage();
  if (opened && opened !== found && !page.items.some(({ id }) => id === opened)) {
    const { total: newer } = await get(`/trials?limit=1&newer_than=${opened}&${filters()}`);
    offset = newer - (newer % PAGE);
    page = await getPage();
  }
  found = opened;
  if (offset === 0 || page.items.length > 0) return page;
  offset = Math.max(0, PAGE * Math.ceil(page.total / PAGE) - PAGE);
  return getPage();
}

export function showHistory({ items, total }, current) {
  const turn = (text, step, isOff) => button(text, () => { offset = Math.max(0, offset + step); refresh(); }, isOff);
  const isFiltered = `${filters()}` !== "";
  $("filters").hidden = total === 0 && !isFiltered;
  show($("count"), total, () => total > 0 && plural(total, "trial"));
  show($("entries"), [items, total, current, tickedIds(), isFiltered], () => [
    h("ol", {}, items.map((trial) => entry(trial, current))),
    total === 0 && h("p", { class: "quiet" }, isFiltered ? "No trial matches."
      : "No trials yet. Start one: every node replies at the same instant, and the basestation tells from that collision who did."),
    total > PAGE && h("div", { class: "buttons" }, turn("Newer", -PAGE, !offset), turn("Older", PAGE, offset + PAGE >= total)),
  ]);
}

export function showQueue({ items, total }) {
  $("queue").hidden = total === 0;
  const rows = items.map((trial) => [trial.id, stateText(trial), trial.state, trial.label, trial.user]);
  show($("queue"), [rows, total], () => [
    h("h2", {}, "Queue"),
    h("ol", {}, rows.map(([id, words, state, label, user]) => h("li", { "data-key": id },
      h("span", { class: `state ${state}` }, words), h("small", {}, ` by ${whose(user)} `), h("a", { href: `#trials/${id}` }, label ?? id)))),
    total > items.length && h("p", { class: "quiet" }, `And ${total - items.length} more.`),
  ]);
}
