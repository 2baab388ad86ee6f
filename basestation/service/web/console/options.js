// The form's choice of an experiment, with a field for each of its options.

import { $, h } from "./dom.js";

const asText = (value) => (value == null ? "" : typeof value === "string" ? value : JSON.stringify(value));

// An option that may also be None is entered as its other type.
function withoutNull(schema) {
  const others = schema.anyOf?.filter(({ type }) => type !== "null");
  return others?.length === 1 ? { ...schema, ...others[0] } : schema;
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

function number({ type, default: usual, minimum, maximum }, required) {
  const input = h("input", { type: "number", step: type === "integer" ? 1 : "any", min: minimum, max: maximum,
    value: asText(usual), placeholder: asText(usual), required });
  // JavaScript would round a very large whole number, which the service also takes as text.
  const exact = () => (Math.abs(input.valueAsNumber) > Number.MAX_SAFE_INTEGER ? input.value : input.valueAsNumber);
  return [input, () => (["", input.defaultValue].includes(input.value) ? undefined : exact())];
}

function text({ type, default: usual }, required) {
  const input = h("input", { type: "text", value: asText(usual), required, autocapitalize: "off", spellcheck: "false" });
  const [first, mayBeEmpty] = [input.value, ["string", "array"].includes(type)];
  return [input, () => (input.value === first || !(input.value || mayBeEmpty) ? undefined : input.value)];
}

function control(schema, required) {
  if (schema.enum) return choice(schema.enum, schema.default, required);
  if (schema.type === "boolean") return schema.default === null ? choice([null, true, false], null) : checkbox(schema.default);
  return ["integer", "number"].includes(schema.type) ? number(schema, required) : text(schema, required);
}

function field(name, schema, required) {
  const [input, read] = control(withoutNull(schema), required);
  const label = input.type === "checkbox" ? h("label", { class: "check" }, input, name)
    : h("label", { class: input.type === "text" && "wide" }, name, input);
  label.title = schema.description ?? "";
  return { label, read, isTyped: input.type === "text" };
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
  // What was typed is read as it is after --set, and a choice or a number is taken as it is.
  const [typed, chosen] = [true, false].map((wanted) => Object.fromEntries(given.filter(([, , isTyped]) => isTyped === wanted)));
  return experiment ? { experiment, options: chosen, set: typed } : null;
}
