"""Which stored trials a list shows, as SQL."""

import json
from dataclasses import dataclass, fields

from basestation.models import OWNER, Kind, State

_NAMED = (
    *("id", "kind", "state", "code", "decoder", "radios", "request.experiment"),
    *("request.options", "request.feedback", "request.mute", "request.receivers"),
)
_FLAGS = {"fast": "fast lab", "coherent": "phases aligned"}
_OF_A_BRIEF = " || ' ' || ".join(
    [f"coalesce(json_extract(record, '$.{path}'), '')" for path in _NAMED]
    + [
        f"CASE WHEN json_extract(record, '$.request.{flag}') THEN '{words}' ELSE '' END"
        for flag, words in _FLAGS.items()
    ]
)
_WORDS = f"""coalesce(label, '') || ' '
    || CASE user WHEN '{OWNER}' THEN 'the lab''s owner' ELSE user END || ' '
    || coalesce((SELECT {_OF_A_BRIEF} FROM briefs b
        WHERE b.trial = tags.trial AND json_valid(record)), '')"""
"""The text in which a search looks, for one row of `tags`."""


@dataclass(frozen=True)
class Filter:
    """Trials that match every field which is given. `newer_than` is a trial's id."""

    state: State | None = None
    label: str | None = None
    user: str | None = None
    kind: Kind | None = None
    newer_than: str | None = None
    search: str | None = None
    """Words, each of which is some part of what the history shows, in any case."""
    ids: str | None = None
    """With commas between them."""

    def as_sql(self) -> tuple[str, list[str]]:
        """A query for their numbers, and its values."""
        special = {
            "state": "trial IN (SELECT number FROM trials WHERE state = ?)",
            "newer_than": "trial > (SELECT number FROM trials WHERE id = ?)",
            "search": f"has_words({_WORDS}, ?)",
            "ids": "trial IN (SELECT number FROM trials, json_each(?) j WHERE trials.id = j.value)",
        }
        given = {f.name: v for f in fields(self) if (v := getattr(self, f.name)) is not None}
        if self.ids is not None:
            given["ids"] = json.dumps(self.ids.split(","))
        conditions = [special.get(name, f"{name} = ?") for name in given]
        return f"SELECT trial FROM tags WHERE {' AND '.join(conditions) or 1}", [*given.values()]
