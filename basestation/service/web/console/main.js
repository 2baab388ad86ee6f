// Follow the address bar, and keep every panel up to date.

import { ApiError, get, hasEnded } from "./api.js";
import { showComparison } from "./compare.js";
import { $ } from "./dom.js";
import { setUpForm } from "./form.js";
import { getHistory, showHistory, showQueue } from "./history.js";
import { showHeader, showLab } from "./lab.js";
import { askForToken, hideLogin } from "./login.js";
import { showLabNotices, showOffline } from "./notices.js";
import { place, reveal } from "./place.js";
import { showRound } from "./round.js";
import { getTicked, showTicked } from "./ticked.js";
import { showTrial } from "./trial.js";

const QUEUE_SHOWN = 20;
let radios;
let timer;
let busy = false;
let again = false;

const trialOrNull = (id) => get(`/trials/${id}`).catch((error) => (error.status === 404 ? null : Promise.reject(error)));

function setTitle(trials, sequence) {
  const names = trials.map((trial) => (trial.label ? `${trial.label} (${trial.id})` : trial.id)).join(" and ");
  document.title = [names && sequence !== undefined && `Round ${sequence}`, names, "collision-testbed"].filter(Boolean).join(" · ");
}

async function update() {
  const { hash, ids, sequence } = place();
  const [{ items: nodes }, lab, lease, queue, history, , ...trials] = await Promise.all([
    get("/nodes"), get("/lab"), get("/lease"), get(`/queue?limit=${QUEUE_SHOWN}`),
    getHistory(ids.length === 1 && ids[0]), getTicked(), ...ids.map(trialOrNull)]);
  const isLost = trials.includes(null) || (ids.length === 0 && hash.length > 1);
  const [trial, pair] = [trials.length === 1 && trials[0], trials.length === 2 && !isLost && trials];
  radios = lab.radios;
  setTitle(isLost ? [] : trials, sequence);
  showHeader(lab);
  showLabNotices(lab, lease);
  setUpForm(lab, nodes);
  hideLogin();
  $("page").hidden = false;
  $("lost").hidden = !isLost;
  $("trial").hidden = !trial;
  try {
    await Promise.all([showComparison(pair), trial && showTrial(trial, sequence, lab.user)]);
  } finally {
    // With no request between the panels, the page is painted once for all of them.
    showLab(nodes);
    showQueue(queue);
    showHistory(history, trial?.id);
    showTicked();
  }
  await showRound(trial, sequence);
  reveal(["lost", "compare", "round", "trial"].map($).find((panel) => !panel.hidden), hash);
  return trials.some((each) => each && !hasEnded(each));
}

// Boards do not wait, and this page may be drawn on the very cores that feed them.
const livePeriod = () => (radios === "simulated" ? 400 : 1500);

async function poll() {
  again = busy;
  if (busy) return;
  busy = true;
  clearTimeout(timer);
  let live = false;
  try {
    live = await update();
    showOffline(null);
  } catch (error) {
    if (!(error instanceof ApiError)) throw error;
    showOffline(error.status === 401 ? null : error.message);
    if (error.status === 401 && !again) return askForToken();
  } finally {
    busy = false;
  }
  if (again || !document.hidden) timer = setTimeout(poll, again ? 0 : live ? livePeriod() : 2000);
}

// "storage" tells of another tab's signing in or out.
for (const event of ["refresh", "hashchange", "resize", "storage"]) addEventListener(event, poll);
document.addEventListener("visibilitychange", poll);
poll();
