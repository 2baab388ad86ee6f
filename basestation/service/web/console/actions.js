// What can be done with the trial that is open.

import { download, hasEnded, send } from "./api.js";
import { h, once } from "./dom.js";
import { forget } from "./history.js";
import { attempt } from "./notices.js";

export function actions(trial, user) {
  const path = `/trials/${trial.id}`;
  const isMine = user === "owner" || user === trial.user;
  const button = (text, act) => h("button", { "data-key": text, onclick: once(() => attempt(act)) }, text);
  const relabel = async () => {
    const label = prompt("This trial's label", trial.label ?? "");
    if (label !== null) await send("PATCH", path, { label });
  };
  const rerun = async () => { location.hash = `trials/${(await send("POST", `${path}/rerun`)).id}`; };
  const remove = async () => {
    if (!confirm("Delete this trial for good, with its rounds and its recording?")) return;
    await send("DELETE", path);
    forget(trial.id);
    location.hash = "";
  };
  return [
    isMine && button("Label", relabel),
    !hasEnded(trial) ? isMine && button("Cancel", () => send("POST", `${path}/cancel`)) : [
      button("Rerun", rerun),
      button("CSV", () => download(`${path}/csv`, `${trial.id}.csv`)),
      trial.request.save && button("SigMF", () => download(`${path}/capture`, `${trial.id}.sigmf`)),
      isMine && button("Delete", remove),
    ],
  ];
}
