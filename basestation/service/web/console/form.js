// Start a trial.

import { start } from "./api.js";
import { $, h, once } from "./dom.js";
import { chosenExperiment, offerExperiments } from "./options.js";
import { go } from "./place.js";
import { besideField, names } from "./words.js";

const options = (values) => values.map((value) => h("option", {}, value));

// A choice that the lab no longer offers stays, so that the service refuses it by name.
function offer(select, values) {
  const chosen = select.value;
  select.replaceChildren(...options(!chosen || values.includes(chosen) ? values : [...values, chosen]));
  if (chosen) select.value = chosen;
}

const roleOf = new Map();

const form = $("start");
const field = form.elements;
let [offered, roles] = [null, []];

// This is called at every poll, and must leave every choice as it was.
export function setUpForm(lab, nodes) {
  const key = JSON.stringify([lab.codes, lab.decoders, lab.experiments, nodes.map(({ name }) => name)]);
  if (key === offered) return;
  offered = key;
  offer(field.code, lab.codes);
  offer(field.decoder, lab.decoders);
  offerExperiments(lab.experiments);
  for (const { name } of nodes) {
    if (!roleOf.has(name)) roleOf.set(name, h("select", {}, options(["replies", "muted", "left out"])));
  }
  roles = nodes.map(({ name }) => [name, roleOf.get(name)]);
  $("roles").replaceChildren(...roles.map(([name, select]) => h("label", {}, h("span", {}, name), select)));
  showRoles();
}

const named = (test) => roles.filter(([, select]) => test(select.value)).map(([name]) => name);

// They stay in sight while their section is folded.
function showRoles() {
  const said = ["muted", "left out"].map((role) => [names(named((each) => each === role)), role]).filter(([who]) => who);
  $("chosen").textContent = said.map((words) => words.join(" ")).join("; ");
}

// Anything but digits goes as it was typed, for the service to refuse. A field of type "number"
// would drop the other characters unseen.
const number = ({ value }) => (value.trim() === "" ? null : /^\s*-?\d+\s*$/.test(value) ? Number(value) : value);

function request() {
  const receivers = named((role) => role !== "left out");
  return {
    ...(chosenExperiment() ?? { frames: number(field.frames) }),
    label: field.label.value,
    seed: number(field.seed),
    code: field.code.value,
    decoder: field.decoder.value,
    frame_code: field.frame_code.value || null,
    addressing: field.addressing.value,
    ack_symbols: number(field.ack_symbols),
    coherent: field.coherent.checked,
    fast: field.fast.checked,
    reply_probability: Number(field.reply_probability.value),
    receivers: receivers.length < roles.length ? receivers : null,
    mute: named((role) => role === "muted"),
  };
}

const UNANSWERED = "The service gave no answer. Start it again: if this trial was queued, you get that one, and no second.";

// A refusal stands under the field that it is about.
function refuse(error) {
  const others = { receivers: $("choose"), mute: $("choose"), options: $("options"), set: $("options"), experiment: $("experiment") };
  const control = others[error.field] ?? field[error.field];
  const place = control?.closest("label") ?? control ?? $("choose");
  control?.setAttribute("aria-invalid", true);
  place.after(Object.assign($("refusal"), { textContent: error.status ? besideField(error) : UNANSWERED, hidden: false }));
  $("refusal").scrollIntoView({ block: "nearest" });
}

function forgetRefusal() {
  $("refusal").hidden = true;
  form.querySelector("[aria-invalid]")?.removeAttribute("aria-invalid");
}

form.oninput = () => { forgetRefusal(); showRoles(); };
form.onsubmit = once(async () => {
  forgetRefusal();
  await start("/trials", request()).then(({ id }) => go(`trials/${id}`), refuse);
});
