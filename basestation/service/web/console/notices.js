// What the user must see wherever the page is scrolled to.

import { $, button, show } from "./dom.js";
import { refresh } from "./place.js";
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

// An action's failure has a notice of its own, which no poll clears. The user's next choice does.
const dismiss = () => notice("failure", null);
for (const event of ["hashchange", "input"]) addEventListener(event, dismiss);

export async function attempt(name, action) {
  dismiss();
  try {
    await action();
  } catch (error) {
    const words = error.status ? `failed: ${ourWords(error.message)}` : "got no whole answer from the service. Try it again.";
    notice("failure", [`“${name}” ${words} `, button("Dismiss", dismiss)]);
  } finally {
    refresh();
  }
}
