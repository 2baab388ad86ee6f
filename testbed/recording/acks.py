"""The `collision` SigMF extension: ACK windows in a recording. See docs/recordings.md."""

import json
import os
from bisect import bisect_right
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError
from sigmf import SigMFFile

from testbed import __version__
from testbed.codes import Codebook, codebook
from testbed.config.air import AirConfig
from testbed.errors import InputError
from testbed.phy.decode import DEFAULT_FALSE_ACK_PROBABILITY, Decoder
from testbed.phy.pulse import ROLLOFF
from testbed.phy.quality import GAP
from testbed.phy.window import GUARD_SYMBOLS, AckWindow
from testbed.recording.reader import Recording

EXTENSION_VERSION = "1.0.0"
MAX_WINDOW_SAMPLES = 1 << 23
_CORE_FIELDS = ("sample_start", "sample_count")


class _Annotation(BaseModel):
    model_config = ConfigDict(
        alias_generator=lambda name: f"{'core' if name in _CORE_FIELDS else 'collision'}:{name}",
        allow_inf_nan=False,
    )

    sample_start: int = Field(ge=0)
    sample_count: int = Field(gt=0, le=MAX_WINDOW_SAMPLES)
    code: str
    receivers: int
    ack_symbols: int
    cover: int = Field(ge=0, lt=2**64)
    first_symbol: float
    samples_per_symbol: float = Field(ge=1.5, le=256)
    rolloff: float = Field(ROLLOFF, ge=0.1, le=1)
    offset_hz: float = 0.0
    noise_power: float | None = Field(None, gt=0)
    fault: str | None = None
    sequence: int | None = None
    names: list[str] | None = None
    decoder: str = "joint"
    checked: bool = False
    false_ack_probability: float = DEFAULT_FALSE_ACK_PROBABILITY


@dataclass(frozen=True)
class RecordedAck:
    """One annotated window."""

    sample_start: int
    window: AckWindow
    book: Codebook
    cover: int
    _note: _Annotation

    @property
    def labels(self) -> dict[str, Any]:
        """The round's `sequence` and its receivers' `names`, if our own basestation saved it."""
        return self._note.model_dump(include={"sequence", "names"}, exclude_none=True)

    def decoder(self, name: str | None = None, probability: float | None = None) -> Decoder:
        """The decoder that was used live, with any setting that is given in place of its own."""
        if probability is None:
            probability = self._note.false_ack_probability
        return Decoder(
            self.book, (name or self._note.decoder).lower(), probability, self._note.checked
        )


def read_acks(recording: Recording) -> Iterator[RecordedAck]:
    """Every `ack` annotation in order. All are checked before the first is returned."""
    if (version := recording.extensions.get("collision", "1")).lstrip("v").split(".")[0] > "1":
        message = f"it uses version {version} of the collision extension. Upgrade this program."
        raise recording.error(message)
    raw = [n for n in recording.annotations if str(n.get("core:label")).strip().lower() == "ack"]
    if not raw:
        raise recording.error(
            "it has no ACK annotations (core:label 'ack'). Record with `testbed run --save`, or "
            "look for frames in it with `testbed sniff`."
        )
    for number, fields in enumerate(raw, 1):
        _check(recording, number, fields)
    for note in map(_Annotation.model_validate, raw):
        start, stop = note.sample_start, note.sample_start + note.sample_count
        broken = bisect_right(recording.breaks, start) != bisect_right(recording.breaks, stop - 1)
        window = AckWindow(
            samples=recording.read(start, note.sample_count),
            first_symbol=note.first_symbol,
            samples_per_symbol=note.samples_per_symbol,
            sample_rate_hz=recording.sample_rate_hz or note.samples_per_symbol,
            rolloff=note.rolloff,
            offset_hz=note.offset_hz,
            noise_power=note.noise_power,
            fault=note.fault or (GAP if broken else None),
        )
        book = codebook(note.code, note.receivers, note.ack_symbols)
        yield RecordedAck(start, window, book, note.cover, note)


def _check(recording: Recording, number: int, raw: dict[str, Any]) -> None:
    def error(problem: str) -> InputError:
        return recording.error(f"ACK annotation {number} {problem}")

    try:
        note = _Annotation.model_validate(raw)
        book = codebook(note.code, note.receivers, note.ack_symbols)
    except ValidationError as invalid:
        first = invalid.errors()[0]
        raise error(f"has a bad {first['loc'][0]} ({first['msg']}). Correct it.") from None
    except InputError as invalid:
        raise error(f"cannot be used: {invalid}") from None
    if (stop := note.sample_start + note.sample_count) > recording.sample_count:
        raise error(
            f"ends at sample {stop}, but the data has only {recording.sample_count}, so it is "
            "truncated. Copy or record it again."
        )
    last = note.first_symbol + (book.ack_symbols - 1) * note.samples_per_symbol
    if (
        min(note.first_symbol, note.sample_count - last)
        < GUARD_SYMBOLS / 2 * note.samples_per_symbol
    ):
        raise error(
            f"is too short for {book.ack_symbols} symbols. Widen it to leave {GUARD_SYMBOLS} "
            "symbols on each side."
        )
    if note.offset_hz and recording.sample_rate_hz is None:
        raise error("has an offset in Hz, but there is no core:sample_rate. Add it.")
    if note.names is not None and len(note.names) != note.receivers:
        raise error("has not one name for each receiver. Correct collision:names.")


class AckWriter:
    """Appends windows to a SigMF pair. Annotations wait in a journal until `seal`.

    Memory therefore stays flat, and after a crash `seal` still makes a valid recording.
    """

    def __init__(self, stem: Path, air: AirConfig, description: str) -> None:
        self._stem = stem
        self._frequency_hz = air.frequency
        stem.parent.mkdir(parents=True, exist_ok=True)
        self._data = _beside(stem, ".sigmf-data").open("xb", buffering=0)
        self._journal = _beside(stem, ".journal").open("x", encoding="utf-8", buffering=1)
        header = SigMFFile(
            global_info={
                "core:datatype": "cf32_le",
                "core:sample_rate": air.sample_rate,
                "core:description": description,
                "core:recorder": f"collision-testbed {__version__}",
                "core:extensions": [
                    {"name": "collision", "version": EXTENSION_VERSION, "optional": True}
                ],
            }
        )
        self._journal.write(json.dumps(header.get_global_info()) + "\n")
        self._samples = 0

    @property
    def bytes_written(self) -> int:
        """The size of the recording so far."""
        return 8 * self._samples + self._journal.tell()

    def add(self, window: AckWindow, decoder: Decoder, cover: int, **live: Any) -> None:
        """Append a window. `live` holds its `sequence` and the receivers' `names`."""
        book = decoder.book
        note = _Annotation.model_construct(
            sample_start=self._samples,
            sample_count=len(window.samples),
            code=book.code,
            receivers=book.receivers,
            ack_symbols=book.ack_symbols,
            cover=cover,
            first_symbol=float(window.first_symbol),
            samples_per_symbol=window.samples_per_symbol,
            noise_power=window.noise_power,
            fault=window.fault,
            decoder=decoder.name,
            checked=decoder.checked,
            false_ack_probability=decoder.false_ack_probability,
            **live,
        )
        capture = {"core:sample_start": self._samples, "core:frequency": self._frequency_hz}
        fields = {"core:label": "ack"} | note.model_dump(by_alias=True, exclude_none=True)
        data = memoryview(np.asarray(window.samples, "<c8").tobytes())
        while data:
            data = data[self._data.write(data) :]
        self._journal.write(json.dumps([capture, fields]) + "\n")
        self._samples += len(window.samples)

    def close(self) -> None:
        """Write the metadata."""
        self._data.close()
        with suppress(OSError):  # On a full disk only the last line is lost.
            self._journal.close()
        seal(self._stem)


def seal(stem: Path) -> None:
    """Turn a recording's journal into its metadata. A recording with no window is removed."""
    journal, data = _beside(stem, ".journal"), _beside(stem, ".sigmf-data")

    def entries(which: int) -> Iterator[Any]:
        with journal.open(encoding="utf-8") as lines:
            yield from (json.loads(x)[which] for x in islice(lines, 1, None) if x.endswith("\n"))

    stop = max((n["core:sample_start"] + n["core:sample_count"] for n in entries(1)), default=0)
    if stop:
        os.truncate(data, 8 * stop)
        partial = _beside(stem, ".partial")
        with journal.open(encoding="utf-8") as lines, partial.open("w", encoding="utf-8") as meta:
            meta.write(f'{{"global": {lines.readline().strip()}')
            for which, key in enumerate(("captures", "annotations")):
                meta.write(f',\n"{key}": [')
                for number, entry in enumerate(entries(which)):
                    meta.write(("\n" if number == 0 else ",\n") + json.dumps(entry))
                meta.write("]")
            meta.write("}\n")
        partial.replace(_beside(stem, ".sigmf-meta"))
    else:
        data.unlink(missing_ok=True)
    journal.unlink()


def _beside(stem: Path, suffix: str) -> Path:
    return stem.with_name(stem.name + suffix)
