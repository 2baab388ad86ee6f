// What the user must see wherever the page is scrolled to.

import { $, h, show } from "./dom.js";
import { ourWords, when, whose } from "./words.js";

function notice(id, text) {
  $(id).hidden = !text;
  show($(id), text, () => text || null);
}

export const showOffline = (text) => notice("offline", text);

export function showLabNotices({ problem, reload, user }, lease) {
  notice("waiting", problem && `Trials are held up, since ${ourWords(problem)}`);
  const holds = lease.user === user ? "You hold" : `${whose(lease.user)} holds`;
  notice("lease", [
    lease.user && `${holds} the lab until ${when(lease.until)}. ${lease.user === user ? "Others'" : "Your"} trials wait.`,
    reload?.pending && "The lab is reloaded once the running trial has ended.",
    reload?.error && `At the last reload, ${reload.error}`,
  ].filter(Boolean).join(" "));
}

// An action's failure stays until it is dismissed. A lost service has its own notice, which goes by itself.
export async function attempt(action) {
  $("failure").hidden = true;
  try {
    await action();
  } catch (error) {
    if (!error.status) return showOffline(error.message);
    const dismiss = h("button", { onclick: () => { $("failure").hidden = true; } }, "Dismiss");
    notice("failure", [`${ourWords(error.message)} `, dismiss]);
  } finally {
    dispatchEvent(new Event("refresh"));
  }
}
