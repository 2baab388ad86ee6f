// Start a trial.

import { send } from "./api.js";
import { $, h, once } from "./dom.js";
import { showOffline } from "./notices.js";
import { chosenExperiment, offerExperiments } from "./options.js";
import { besideField } from "./words.js";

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
}

function request() {
  const named = (test) => roles.filter(([, select]) => test(select.value)).map(([name]) => name);
  const number = ({ value }) => (value === "" ? null : Number(value));
  const receivers = named((role) => role !== "left out");
  return {
    ...(chosenExperiment() ?? { frames: number(field.frames) }),
    label: field.label.value,
    seed: number(field.seed),
    code: field.code.value,
    decoder: field.decoder.value,
    frame_code: field.frame_code.value || null,
    ack_symbols: number(field.ack_symbols),
    coherent: field.coherent.checked,
    reply_probability: number(field.reply_probability),
    receivers: receivers.length < roles.length ? receivers : null,
    mute: named((role) => role === "muted"),
  };
}

// A refusal stands under the field that it is about.
function refuse(error) {
  const others = { receivers: $("choose"), mute: $("choose"), options: $("options"), experiment: $("experiment") };
  const control = others[error.field] ?? field[error.field];
  const place = control?.closest("label") ?? control ?? $("choose");
  control?.setAttribute("aria-invalid", true);
  place.after(Object.assign($("refusal"), { textContent: besideField(error), hidden: false }));
  $("refusal").scrollIntoView({ block: "nearest" });
}

form.onsubmit = once(async () => {
  $("refusal").hidden = true;
  form.querySelector("[aria-invalid]")?.removeAttribute("aria-invalid");
  try {
    location.hash = `trials/${(await send("POST", "/trials", request())).id}`;
  } catch (error) {
    if (error.status) refuse(error);
    else showOffline(error.message);
  }
});
