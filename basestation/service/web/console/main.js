// Follow the address bar, and keep every panel up to date.

import { ApiError, get, hasEnded, keepToken, token } from "./api.js";
import { showComparison } from "./compare.js";
import { $ } from "./dom.js";
import { setUpForm } from "./form.js";
import { getHistory, showHistory } from "./history.js";
import { showHeader, showLab } from "./lab.js";
import { showLabNotices, showOffline } from "./notices.js";
import { showRound } from "./round.js";
import { showTrial } from "./trial.js";

let radios;
let timer;
let busy = false;
let again = false;

function route() {
  const [, id, sequence] = location.hash.match(/^#\/?trials\/([\w-]+)(?:\/(\d+))?\/?$/) ?? [];
  const [, ...pair] = location.hash.match(/^#compare\/([\w-]+)\/([\w-]+)\/?$/) ?? [];
  return { ids: id ? [id] : pair, sequence: sequence === undefined ? undefined : Number(sequence) };
}

const trialOrNull = (id) => get(`/trials/${id}`).catch((error) => (error.status === 404 ? null : Promise.reject(error)));

async function update() {
  const { ids, sequence } = route();
  const [{ items: nodes }, lab, lease, history, ...trials] = await Promise.all(
    [get("/nodes"), get("/lab"), get("/lease"), getHistory(ids.length === 1 && ids[0]), ...ids.map(trialOrNull)]);
  const isLost = trials.includes(null) || (ids.length === 0 && location.hash.length > 1);
  const trial = trials.length === 1 && trials[0];
  radios = lab.radios;
  showHeader(lab);
  showLabNotices(lab, lease);
  setUpForm(lab, nodes);
  $("page").hidden = false;
  $("lost").hidden = !isLost;
  $("trial").hidden = !trial;
  showComparison(trials.length === 2 && !isLost && trials);
  try {
    if (trial) await showTrial(trial, sequence, lab.user);
  } finally {
    // With no request between the panels, the page is painted once for all of them.
    showLab(nodes);
    showHistory(history, trial?.id);
  }
  await showRound(trial, sequence);
  return trials.some((each) => each && !hasEnded(each));
}

// Boards do not wait, and this page may be drawn on the very cores that feed them.
const livePeriod = () => (radios === "simulated" ? 400 : 1500);

function askForToken() {
  $("login").hidden = false;
  $("page").hidden = true;
  $("wrong").hidden = !token();
  showOffline(null);
}

async function refresh() {
  again = busy;
  if (busy) return;
  busy = true;
  clearTimeout(timer);
  let live = false;
  try {
    live = await update();
    showOffline(null);
    $("login").hidden = true;
  } catch (error) {
    if (!(error instanceof ApiError)) throw error;
    if (error.status === 401 && !again) return askForToken();
    showOffline(error.message);
  } finally {
    busy = false;
  }
  if (again || !document.hidden) timer = setTimeout(refresh, again ? 0 : live ? livePeriod() : 2000);
}

$("login").addEventListener("submit", (event) => {
  event.preventDefault();
  keepToken(event.target.token.value.trim());
  refresh();
});
$("user").addEventListener("click", () => {
  const typed = prompt("Your token. On the lab's own host, none makes you its owner.");
  if (typed === null) return;
  keepToken(typed.trim());
  refresh();
});
for (const event of ["refresh", "hashchange", "resize"]) addEventListener(event, refresh);
document.addEventListener("visibilitychange", refresh);
refresh();
