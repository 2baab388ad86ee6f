// The form's choice of an experiment, with a field for each of its options.

import { $, h } from "./dom.js";

const asText = (value) => (value == null ? "" : typeof value === "string" ? value : JSON.stringify(value));

// An option that may also be None is entered as its other type, or as that word.
function withoutNull(schema) {
  const others = schema.anyOf?.filter(({ type }) => type !== "null");
  return others?.length === 1 ? { ...schema, ...others[0], mayBeNone: true } : schema;
}

// Each control gives an element, and a function that reads it. That gives undefined to leave the option out.
function choice(values, usual, required) {
  const offered = values.includes(usual) ? values : [undefined, ...values];
  const select = h("select", { required }, offered.map((value, n) =>
    h("option", { value: value === undefined ? "" : n, selected: value === usual }, value === null ? "none" : asText(value))));
  return [select, () => (offered[select.selectedIndex] === usual ? undefined : offered[select.selectedIndex])];
}

function checkbox(usual) {
  const input = h("input", { type: "checkbox", checked: usual === true });
  return [input, () => (input.checked === usual ? undefined : input.checked)];
}

// Numbers too are typed as text, which the service reads as it would after --set, or refuses.
function text({ type, default: usual }, required) {
  const mayBeEmpty = ["string", "array"].includes(type);
  const input = h("input", { type: "text", value: asText(usual), placeholder: !mayBeEmpty && asText(usual), required, autocapitalize: "off", spellcheck: "false" });
  const first = input.value;
  return [input, () => (input.value === first || !(input.value || mayBeEmpty) ? undefined : input.value)];
}

function control(schema, required) {
  const { mayBeNone, type, default: usual } = schema;
  const values = schema.enum ?? (type === "boolean" && [true, false]);
  if (type === "boolean" && !mayBeNone) return checkbox(usual);
  return values ? choice(mayBeNone ? [null, ...values] : values, usual, required) : text(schema, required);
}

function field(name, given, required) {
  const schema = withoutNull(given);
  const [input, read] = control(schema, required);
  const [isTyped, isShort] = [input.type === "text", ["integer", "number"].includes(schema.type)];
  const label = input.type === "checkbox" ? h("label", { class: "check" }, input, name)
    : h("label", { class: isTyped && !isShort && "wide" }, name, isTyped && schema.mayBeNone && " (or None)", input);
  label.title = schema.description ?? "";
  return { label, read, isTyped };
}

// Fields are kept, with what was entered, for as long as their option is unchanged.
const kept = new Map();
let schemas = new Map();

function fields() {
  const experiment = $("experiment").value;
  const { properties = {}, required = [] } = schemas.get(experiment) ?? {};
  return Object.entries(properties).map(([name, schema]) => {
    const key = JSON.stringify([experiment, name, schema]);
    if (!kept.has(key)) kept.set(key, field(name, schema, required.includes(name)));
    return { name, ...kept.get(key) };
  });
}

function showOptions() {
  const experiment = $("experiment").value;
  const { frames } = $("start").elements;
  frames.disabled = frames.parentElement.hidden = Boolean(experiment);
  $("options").hidden = !experiment;
  $("options").replaceChildren(h("p", { class: "quiet wide" }, schemas.get(experiment)?.description ?? ""), ...fields().map(({ label }) => label));
}

// A choice that the lab no longer offers stays, so that the service refuses it by name.
export function offerExperiments(experiments) {
  const select = $("experiment");
  const chosen = select.value;
  schemas = new Map([...(chosen ? [[chosen, schemas.get(chosen)]] : []), ...Object.entries(experiments)]);
  select.replaceChildren(h("option", { value: "" }, "none: plain ACKs"), ...[...schemas.keys()].sort().map((name) => h("option", { value: name }, name)));
  select.value = chosen;
  select.parentElement.hidden = schemas.size === 0;
  select.onchange = showOptions;
  showOptions();
}

// Its part of a request, or null for a plain trial.
export function chosenExperiment() {
  const experiment = $("experiment").value;
  const given = fields().map(({ name, read, isTyped }) => [name, read(), isTyped]).filter(([, value]) => value !== undefined);
  // What was typed is read as it is after --set, and a choice is taken as it is.
  const [typed, chosen] = [true, false].map((wanted) => Object.fromEntries(given.filter(([, , isTyped]) => isTyped === wanted)));
  return experiment ? { experiment, options: chosen, set: typed } : null;
}
