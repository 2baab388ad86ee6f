"""Trials as a table, with a row for each round and receiver. Memory does not grow with the rows."""

import json
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from pydantic import ValidationError

from basestation.csvtext import csv_rows
from basestation.models import Reading, Round, Trial, TrialBrief
from basestation.models.table import TYPED, Columns, Row, Table, flat
from basestation.service.stored.database import StoreError
from basestation.service.stored.store import Store

_PAGE, _PIECE_BYTES = 200, 200_000
_OUTCOME_COLUMNS, _REPEATED_CHARACTERS = 200, 200
"""An outcome with more names is one cell. A longer cell stands only in its trial's first row."""
_OF_A_ROUND = (
    *("sequence", "node", "acknowledged", "uncertain", "replied", *Reading.model_fields),
    *("silent_because", "spoiled_by", "radios", "due", "decoder_said"),
)
_OF_A_TRIAL = ("label", "user", "kind", "state", "seed", "code", "decoder", "ack_symbols")
_OF_THE_AIR = ("frequency", "sample_rate", "samples_per_symbol", "turnaround")


@dataclass(frozen=True)
class StoredTable(Table):
    """As a download. If it cannot go on, its last line says why, and the download fails too."""

    def as_csv(self) -> Iterator[str]:
        """In pieces."""
        try:
            yield from _joined(csv_lines(self))
        except StoreError as error:
            yield csv_rows([("error", f"this table is incomplete: {error}")])
            raise

    def as_json_lines(self) -> Iterator[str]:
        """In pieces."""
        try:
            yield from _joined(self.json_lines())
        except StoreError as error:
            yield json.dumps({"error": {"message": str(error), "status": error.status}}) + "\n"
            raise


def csv_lines(table: Table) -> Iterator[str]:
    """The columns' names, and then each row."""
    yield csv_rows([table.columns.names])
    for row in table.converted(_for_csv):
        yield csv_rows([row])


def _for_csv(value: object) -> object:
    """Bytes have a prefix, since readers would take 1e05 or 0012 for a number."""
    return f"hex:{value.hex()}" if isinstance(value, bytes) else flat(value)


def _joined(lines: Iterator[str]) -> Iterator[str]:
    """Each piece of a download costs the web server a change of threads, so they are large."""
    yield next(lines)
    piece, size = [], 0
    for line in lines:
        piece.append(line)
        if (size := size + len(line)) > _PIECE_BYTES:
            yield "".join(piece)
            piece, size = [], 0
    yield "".join(piece)


def of_one(store: Store, trial: TrialBrief) -> StoredTable:
    """With no settings."""
    store.check_rounds(trial.id, trial.summary.frames)
    values = list(trial.summary.values)
    columns = _with_values(_OF_A_ROUND, values)
    return StoredTable(columns, _count(trial), _rows(store, trial, values))


def of_many(store: Store, trials: Iterable[Trial], outcomes: bool = False) -> StoredTable:
    """Each row also has its trial's id and settings. A cell that does not apply to it is empty.

    With `outcomes` it has those too, and a trial with no rounds has one row.
    """
    chosen = []
    results: dict[str, None] = {}
    for trial in trials:
        store.check_rounds(trial.id, trial.summary.frames)
        brief = TrialBrief(**{name: getattr(trial, name) for name in TrialBrief.model_fields})
        chosen.append((brief, _settings(trial)))
        results |= dict.fromkeys(_outcome(trial) if outcomes else ())
    settings = list({name: None for _, each in chosen for name in each})
    values = list({name: None for trial, _ in chosen for name in trial.summary.values})
    no_round = (None,) * (len(_OF_A_ROUND) + len(values))

    def rows() -> Iterator[Row]:
        for trial, own in chosen:
            stated = [own.get(name) for name in settings]
            # Outcomes may be large, so only one is held at a time.
            outcome = _outcome(store.require(trial.id)) if results else {}
            cells = [outcome.get(name) for name in results]
            short = [cell if len(str(cell)) <= _REPEATED_CHARACTERS else None for cell in cells]
            is_empty = outcomes and not _count(trial)
            for row in [no_round] if is_empty else _rows(store, trial, values):
                yield trial.id, *row[: len(_OF_A_ROUND)], *stated, *cells, *row[len(_OF_A_ROUND) :]
                cells = short

    columns = _with_values(("trial", *_OF_A_ROUND, *settings, *results), values)
    count = sum(_count(trial) or outcomes for trial, _ in chosen)
    return StoredTable(columns, count, rows())


def _outcome(trial: Trial) -> dict[str, Any]:
    """Its cells by column. Infinity and NaN are text, which strict JSON can hold."""
    outcome = trial.outcome_as_returned() or {}
    if len(outcome) > _OUTCOME_COLUMNS:
        return {"outcome": flat(outcome)}
    cells = {f"outcome_{name}": _for_csv(value) for name, value in outcome.items()}
    return {
        name: str(cell) if isinstance(cell, float) and not math.isfinite(cell) else cell
        for name, cell in cells.items()
    }


def _count(trial: TrialBrief) -> int:
    return trial.summary.frames * len(trial.receivers)


def _with_values(own: Sequence[str], values: Sequence[str]) -> Columns:
    """A recorded name that is taken gets a prefix."""
    recorded: dict[str, str] = {}
    for name in values:
        column = name
        while column in (*own, TYPED, *recorded) or (column != name and column in values):
            column = f"value_{column}"
        recorded[column] = name
    return Columns(own, recorded)


def _settings(trial: Trial) -> dict[str, Any]:
    """As they took effect. Each row names its own receiver, so they are only counted here."""
    asked = trial.request
    settings = {name: getattr(trial, name) for name in _OF_A_TRIAL}
    settings |= {"receivers": len(trial.receivers), "frame_code": asked.get("frame_code", "plain")}
    settings |= {"mute": ",".join(asked.get("mute", ())) or None, "options": None, "save": None}
    settings |= {name: value for name, value in asked.items() if name not in settings}
    del settings["options"], settings["save"]
    settings |= {f"option_{name}": value for name, value in asked.get("options", {}).items()}
    settings |= {name: trial.lab["air"].get(name) for name in _OF_THE_AIR}
    return {name: flat(value) for name, value in settings.items()}


def rounds_of(store: Store, trial: TrialBrief) -> Iterator[Round]:
    """Those that it has counted."""
    for first in range(0, trial.summary.frames, _PAGE):
        for record in store.rounds(trial.id, first, min(first + _PAGE, trial.summary.frames)):
            try:
                yield Round.model_validate_json(record)
            except ValidationError:
                raise store.damage("a round cannot be read") from None


def _rows(store: Store, trial: TrialBrief, values: Sequence[str]) -> Iterator[Row]:
    for result in rounds_of(store, trial):
        yield from _rows_of_round(result, trial, values)


def _rows_of_round(result: Round, trial: TrialBrief, values: Sequence[str]) -> Iterator[Row]:
    acknowledged, uncertain = set(result.acknowledged), set(result.uncertain)
    replied, unknown = set(result.replied), set(result.unknown)
    due, said = (None if x is None else set(x) for x in (result.due, result.decoder_said))
    addressed = set(trial.receivers if result.addressed is None else result.addressed)
    as_recorded = result.values_as_recorded()
    recorded = [_cells(as_recorded.get(key), trial) for key in values]
    for name in trial.receivers:
        yield (
            result.sequence,
            name,
            int(name in acknowledged),
            int(name in uncertain),
            None if name in unknown else int(name in replied),
            *(getattr(result.nodes.get(name), key, None) for key in Reading.model_fields),
            result.silent.get(name, None if name in addressed else "not_addressed"),
            result.reason,
            trial.radios,
            None if due is None else int(name in due),
            None if said is None else int(name in said),
            *(cells.get(name) for cells in recorded),
        )


def _cells(value: object, trial: TrialBrief) -> dict[str, object]:
    """A dict by receivers' names gives each its own. Anything else stands in every row."""
    if isinstance(value, dict) and set(map(str, value)) <= set(trial.receivers):
        # An array with no axes is a number.
        return {
            str(k): v.item() if getattr(v, "shape", None) == () else v for k, v in value.items()
        }
    return dict.fromkeys(trial.receivers, value)
