// What all pictures are made of. One unit of a picture is one pixel.

import { svg } from "./dom.js";

export const text = (x, y, words, anchor = "start", kind = "tick") => svg("text", { x, y, "text-anchor": anchor, class: kind }, words);
export const line = (x1, y1, x2, y2, kind) => svg("line", { x1, y1, x2, y2, class: kind });
export const picture = (width, height, label, ...children) => svg("svg", { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": label }, children);

const ruler = document.createElement("canvas").getContext("2d");

// In the page's own font, with room for a name's outline.
export function widthOf(words, sizePx = 12) {
  ruler.font = `${sizePx}px ${getComputedStyle(document.body).fontFamily}`;
  return ruler.measureText(words).width + 4;
}

// Its end is cut off if it is wider than that.
export function fitted(words, mostPx) {
  if (widthOf(words) <= mostPx) return words;
  const letters = [...words].slice(0, 200);
  while (letters.length > 1 && widthOf(`${letters.join("")}…`) > mostPx) letters.pop();
  return `${letters.join("")}…`;
}
