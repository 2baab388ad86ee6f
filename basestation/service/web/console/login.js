// Signing in and out.

import { keepToken, token } from "./api.js";
import { $ } from "./dom.js";
import { refresh } from "./place.js";

const form = $("login");
let isChosen = false;

function open(isNeeded) {
  const wasHidden = form.hidden;
  form.hidden = false;
  $("page").hidden = isNeeded;
  $("back").hidden = isNeeded;
  $("wrong").hidden = !(isNeeded && token());
  $("out").hidden = !token();
  if (wasHidden || isNeeded) form.token.focus();
}

export function askForToken() {
  $("user").hidden = true;
  open(true);
}

export function hideLogin() {
  form.hidden = !isChosen;
}

function close(newToken) {
  keepToken(newToken);
  form.reset();
  isChosen = false;
  refresh();
}

form.onsubmit = (event) => { event.preventDefault(); close(form.token.value.trim()); };
form.oninput = () => { $("wrong").hidden = true; };
$("out").onclick = () => close("");
$("back").onclick = () => close(token() ?? "");
$("user").onclick = () => { isChosen = true; open(false); };
