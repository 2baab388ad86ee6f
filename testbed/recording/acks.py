"""Find the annotated ACK windows in a recording."""

import os
from bisect import bisect_right
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from testbed.codes import Codebook, codebook
from testbed.decoders import DECODERS, RoundDecoder
from testbed.decoders.quality import GAP
from testbed.errors import InputError
from testbed.link.window import GUARD_SYMBOLS, AckWindow, ack_part
from testbed.recording import sigmf_files
from testbed.recording.extension import Annotation
from testbed.recording.reader import Recording, open_recording

_KEPT_SETTINGS = 16
"""How many codebooks, and how many decoders, one recording keeps. Each may take tens of MB."""
_NO_ACKS = (
    "it has no ACK annotations (SigMF's core:label 'ack'). Record with `testbed run --save`, or "
    "look for frames in it with `testbed sniff`."
)
_ONLY_CALLS = "it holds only open calls, which have no ACKs. `testbed replay` gives their symbols."

_Books = Callable[[str, int, int], Codebook]


@dataclass(frozen=True)
class RecordedAck:
    """One annotated window."""

    sample_start: int
    window: AckWindow
    book: Codebook
    _note: Annotation
    _decoders: Callable[..., RoundDecoder]

    @property
    def labels(self) -> dict[str, Any]:
        """The round's `sequence` and its receivers' `names`, if our own basestation saved it."""
        return self._note.model_dump(include={"sequence", "names"}, exclude_none=True)

    @property
    def decoded_part(self) -> AckWindow:
        """What the decoder was given live."""
        return ack_part(self.window, self.book) if self._note.reply_symbols else self.window

    def decoder(
        self, name: str | None = None, probability: float | None = None, veto: bool | None = None
    ) -> RoundDecoder:
        """The decoder that was used live, with any setting that is given in place of its own."""
        note = self._note
        return self._decoders(
            DECODERS.find(name or note.decoder),
            self.book,
            note.false_ack_probability if probability is None else probability,
            note.checked if veto is None else veto,
        )


def open_sigmf(path: str | os.PathLike[str]) -> AbstractContextManager[Recording]:
    """Only SigMF can mark ACK windows, so no advice on reading another format would help."""
    file = Path(os.fsdecode(path))
    with suppress(OSError):  # `open_recording` explains those.
        if file.is_file() and not sigmf_files.locate(file):
            raise InputError(f"{file}: {_NO_ACKS}")
    return open_recording(file)


def ack_notes(recording: Recording, with_calls: bool = False) -> list[dict[str, Any]]:
    """Its `ack` annotations, not yet checked. Raises InputError if it has none that we can read."""
    if (version := recording.extensions.get("collision", "1")).lstrip("v").split(".")[0] > "1":
        message = f"it uses version {version} of the collision extension. Upgrade this program."
        raise recording.error(message)
    labels = [str(note.get("core:label")).strip().lower() for note in recording.annotations]
    wanted = ("ack", "call") if with_calls else ("ack",)
    raw = [n for n, label in zip(recording.annotations, labels, strict=True) if label in wanted]
    if not raw:
        are_ours = "call" in labels and "collision" in recording.extensions
        raise recording.error(_ONLY_CALLS if are_ours else _NO_ACKS)
    return raw


def find_acks(recording: Recording) -> Iterator[RecordedAck]:
    """Every `ack` annotation whose samples the data holds, in order. All are checked first."""
    raw = ack_notes(recording)
    # Not global, since a user's code or decoder may change between one reading and the next.
    books = lru_cache(_KEPT_SETTINGS)(codebook)
    whole = [
        fields
        for number, fields in enumerate(raw, 1)
        if _checked_stop(recording, number, fields, books) <= recording.sample_count
    ]
    if not whole:
        raise recording.error(
            f"its data ends at sample {recording.sample_count}, before any ACK window does, so it "
            "is truncated. Copy or record it again."
        )
    if left_out := len(raw) - len(whole):
        recording.warnings.append(
            f"{left_out} of its {len(raw)} ACK windows run past the data, and are left out."
        )
    if recording.sample_rate_hz is None:
        recording.warnings.append("no core:sample_rate, so no frequency error in Hz. Add it.")
    return _windows(recording, whole, books)


def _windows(
    recording: Recording, raw: list[dict[str, Any]], books: _Books
) -> Iterator[RecordedAck]:
    """Windows with the same settings share a codebook and a decoder, as they did live."""
    decoders = lru_cache(_KEPT_SETTINGS)(RoundDecoder)
    for note in map(Annotation.model_validate, raw):
        book = books(note.code, note.receivers, note.ack_symbols)
        yield RecordedAck(note.sample_start, read_window(recording, note), book, note, decoders)


def read_window(recording: Recording, note: Annotation) -> AckWindow:
    """The one that this annotation spans."""
    start, stop = note.sample_start, note.sample_start + note.sample_count
    broken = bisect_right(recording.breaks, start) != bisect_right(recording.breaks, stop - 1)
    mended_before, samples = recording.mended_reads, recording.read(start, note.sample_count)
    broken |= recording.mended_reads > mended_before
    return AckWindow(
        samples=samples,
        first_symbol=note.first_symbol,
        samples_per_symbol=note.samples_per_symbol,
        cover=note.cover,
        sample_rate_hz=recording.sample_rate_hz,
        rolloff=note.rolloff,
        offset_hz=note.offset_hz,
        noise_power=note.noise_power,
        fault=note.fault or (GAP if broken else None),
    )


def _checked_stop(recording: Recording, number: int, raw: dict[str, Any], books: _Books) -> int:
    """The sample after that window. Raises InputError if its annotation cannot be used."""

    def error(problem: str) -> InputError:
        return recording.error(f"ACK annotation {number} {problem}")

    if raw["core:sample_start"] < 0:
        raise error("begins before the data does. Correct its core:sample_start, or core:offset.")
    try:
        note = Annotation.model_validate(raw)
        book = books(note.code, note.receivers, note.ack_symbols)
    except ValidationError as invalid:
        first = invalid.errors()[0]
        raise error(f"has a bad {first['loc'][0]} ({first['msg']}). Correct it.") from None
    except InputError as invalid:
        raise error(f"cannot be used: {invalid}") from None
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
    return note.sample_start + note.sample_count
