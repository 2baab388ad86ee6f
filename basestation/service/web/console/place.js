// What the address bar names, and bringing that into view.

export function place() {
  const [, id, sequence] = location.hash.match(/^#\/?trials\/([\w-]+)(?:\/(\d+))?\/?$/) ?? [];
  const [, ...pair] = location.hash.match(/^#compare\/([\w-]+)\/([\w-]+)\/?$/) ?? [];
  return { hash: location.hash, ids: id ? [id] : pair, sequence: sequence === undefined ? undefined : Number(sequence) };
}

export const refresh = () => dispatchEvent(new Event("refresh"));

let isAwaited = true;

// What is open already is brought into view again, though the address does not change.
export function go(hash) {
  location.hash = hash;
  isAwaited = true;
  refresh();
}

addEventListener("hashchange", () => { isAwaited = true; });
addEventListener("click", ({ target }) => {
  if (location.hash && target.closest("a")?.hash === location.hash) go(location.hash);
});

// Called once the panel for that hash is drawn. It takes the focus too, unless the user is typing.
export function reveal(panel, hash) {
  if (!isAwaited || hash !== location.hash) return;
  isAwaited = false;
  if (!panel) return;
  const { top } = panel.getBoundingClientRect();
  if (top < document.querySelector("header").offsetHeight || top > innerHeight - 200) panel.scrollIntoView({ block: "start" });
  const { activeElement } = document;
  if (!panel.contains(activeElement) && !activeElement.matches("input, select")) panel.focus({ preventScroll: true });
}
