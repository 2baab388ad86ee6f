"""A stored trial as a new request, and what may keep its rounds from being the same."""

from collections.abc import Iterator
from typing import Any

from pydantic import ValidationError

from basestation.models import REQUESTS, RoundOptions, Trial
from basestation.service.stored.history import Refusal
from basestation.service.stored.store import Store

_SETTINGS_NAMED = 4


def request_of(trial: Trial, store: Store) -> RoundOptions:
    """With all that was fixed when it was accepted, its seed too."""
    model, body = REQUESTS[trial.kind], store.request(trial.id)
    if body is None and trial.kind == "send":
        raise Refusal(409, "the release that ran this send did not keep its file. Send it again.")
    try:
        request = model.model_validate_json(body) if body else model.model_validate(trial.request)
    except ValidationError:
        raise store.damage(f"the request of trial {trial.id} cannot be read") from None
    return as_accepted(request, trial).model_copy(update={"seed": trial.seed})


def as_accepted(request: RoundOptions, trial: Trial) -> RoundOptions:
    """With the defaults that it took then, which a reload may have changed since."""
    taken: dict[str, Any] = {"frame_code": trial.request.get("frame_code") or "plain"}
    taken["addressing"] = trial.request.get(
        "addressing", "list"
    )  # Before 0.4.0 there was no other.
    if trial.request.get("experiment"):
        taken |= {name: trial.request.get(name, {}) for name in ("options", "set")}
    return request.model_copy(update=taken)


def what_has_changed(old: Trial, new: Trial) -> list[str]:
    """A note for each of the lab, our code and the user's that is not as it was."""
    changes, was, now = [], old.versions, new.versions
    if old.radios != new.radios:
        changes.append(f"The lab has changed from {old.radios} to {new.radios} radios")
    # The files that a lab imports are compared by their content.
    settings = [path for path in _differing(old.lab, new.lab) if path not in ("version", "imports")]
    if settings:
        more = ", ..." * (len(settings) > _SETTINGS_NAMED)
        changes.append(f"The lab has changed in {', '.join(settings[:_SETTINGS_NAMED])}{more}")
    for key, what in (("collision-testbed", "The version"), ("numpy", "NumPy's version")):
        if was.get(key) != now.get(key):
            changes.append(f"{what} has changed from {was.get(key)} to {now.get(key)}")
    if was.get("collision-testbed") == now["collision-testbed"] and was.get("code") != now["code"]:
        changes.append("The code of this version has changed")
    if was.get("imports") != now.get("imports"):
        changes.append("The imported files have changed")
    if was.get("files") != now.get("files"):
        changes.append("The nodes' files have changed")
    since = "this trial was accepted" if old.id == new.id else f"trial {old.id}"
    return [f"{change} since {since}, so the rounds may differ." for change in changes]


def _differing(old: Any, new: Any, path: tuple[str, ...] = ()) -> Iterator[str]:
    """A setting that only the newer version has is no change, but a node is."""
    if path == ("nodes",) and list(old) != list(new):
        yield "nodes"
    elif isinstance(old, dict) and isinstance(new, dict):
        for key in old:
            yield from _differing(old[key], new.get(key), (*path, key))
    elif old != new:
        yield ".".join(path)
