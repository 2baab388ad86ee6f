// What can be done with the trial that is open. Each button keeps its place, and so its focus.

import { download, hasEnded, send, start } from "./api.js";
import { $, button, once } from "./dom.js";
import { attempt } from "./notices.js";
import { go } from "./place.js";
import { untick } from "./ticked.js";
import { whose } from "./words.js";

export function actions(trial, isMine) {
  const [path, isOver] = [`/trials/${trial.id}`, hasEnded(trial)];
  const action = (text, isPossible, act) => button(text, isPossible && once(() => attempt(text, act)), !isPossible);
  const relabel = async () => {
    const label = prompt("This trial's label", trial.label ?? "");
    if (label !== null) await send("PATCH", path, { label });
  };
  const remove = async () => {
    const name = trial.label ? `“${trial.label}” (${trial.id})` : trial.id;
    if (!confirm(`Delete ${name}, by ${whose(trial.user)}, for good, with its rounds and its recording?`)) return;
    await send("DELETE", path);
    untick(trial.id);
    go("");
    $("history").focus();
  };
  return [
    action("Cancel", isMine && !isOver, () => send("POST", `${path}/cancel`)),
    action("Label", isMine, relabel),
    action("Rerun", isOver, async () => go(`trials/${(await start(`${path}/rerun`)).id}`)),
    action("CSV", isOver, () => download(`${path}/csv`, `${trial.id}.csv`)),
    trial.request.save && action("SigMF", isOver, () => download(`${path}/capture`, `${trial.id}.sigmf`)),
    action("Delete", isMine && isOver, remove),
  ];
}
