// Build elements. Strings always become text nodes, so a node's name is never read as markup.

// A handler is a property, such as `onclick`, so that `patch` can replace it.
function fill(element, attributes, children) {
  element.handlers = Object.keys(attributes).filter((name) => typeof attributes[name] === "function");
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") element[name] = value;
    else if (value !== false && value != null) element.setAttribute(name, value === true ? "" : value);
  }
  element.append(...present(children));
  return element;
}

const present = (children) => children.flat(Infinity).filter((c) => c != null && c !== false);

export const h = (tag, attributes = {}, ...children) =>
  fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

export const $ = (id) => document.getElementById(id);

// Elements are the same one if they have the same tag and `data-key`.
const identity = (node) => `${node.nodeName} ${node.dataset?.key ?? ""}`;

// Make `old` like `fresh` by changing only what differs. So a click, the focus, a selection, what
// is being typed and a scroll position all outlast a poll.
function patch(old, fresh) {
  if (old.nodeType === Node.TEXT_NODE) {
    if (old.data !== fresh.data) old.data = fresh.data;
    return;
  }
  old.whenIdle = fresh.ariaDisabled;
  if (old.isBusy) fresh.ariaDisabled = true; // See `once`.
  for (const { name } of [...old.attributes]) if (!fresh.hasAttribute(name)) old.removeAttribute(name);
  for (const { name, value } of fresh.attributes) if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  for (const name of [...old.handlers, ...fresh.handlers]) old[name] = fresh[name];
  old.handlers = fresh.handlers;
  if (old.type === "checkbox") old.checked = fresh.checked;
  patchChildren(old, [...fresh.childNodes]);
}

function patchChildren(parent, wanted) {
  const spare = new Map();
  for (const child of parent.childNodes) spare.set(identity(child), [...(spare.get(identity(child)) ?? []), child]);
  const pairs = wanted.map((fresh) => [spare.get(identity(fresh))?.shift(), fresh]);
  // Those that are left over go first, since moving an element would take the focus from it.
  for (const child of [...spare.values()].flat()) child.remove();
  let next = parent.firstChild;
  for (const [old, fresh] of pairs) {
    if (old) patch(old, fresh);
    if (old && old === next) next = next.nextSibling;
    else parent.insertBefore(old ?? fresh, next);
  }
}

const shown = new WeakMap();

// Bring an element's content up to date, if its data has changed.
export function show(element, data, draw) {
  const key = JSON.stringify(data);
  if (shown.get(element) === key) return;
  shown.set(element, key);
  patchChildren(element, [...h("div", {}, draw()).childNodes]);
}

// One that is off is not `disabled`, which would take the focus from it.
export const button = (text, onclick, isOff) => h("button", { type: "button", "aria-disabled": isOff && "true", onclick }, text);

// A handler that ignores the second half of a double click, and any click while it is at work.
// The button shows that meanwhile.
export const once = (act) => async (event) => {
  event.preventDefault();
  const pressed = event.submitter ?? event.currentTarget;
  if (pressed.ariaDisabled || event.detail > 1) return;
  Object.assign(pressed, { isBusy: true, ariaDisabled: true, whenIdle: null });
  await Promise.allSettled([act(event), new Promise((done) => setTimeout(done, 600))]);
  Object.assign(pressed, { isBusy: false, ariaDisabled: pressed.whenIdle });
};

export const fixed = (value, digits) => (value == null ? "–" : value.toFixed(digits).replace("-", "−"));

export const plural = (count, word) => `${count.toLocaleString("en")} ${word}${count === 1 ? "" : "s"}`;
