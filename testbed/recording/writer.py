"""Record ACK windows as SigMF."""

import json
import math
import os
from collections.abc import Iterator
from contextlib import suppress
from io import FileIO
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from sigmf import SigMFFile

from testbed.config.air import AirConfig
from testbed.decoders import RoundDecoder
from testbed.link.window import AckWindow
from testbed.recording.extension import EXTENSION_VERSION, TRANSCRIPT_FIELD, Annotation
from testbed.recording.sigmf_files import MAX_METADATA_BYTES, TRANSCRIPT
from testbed.version import __version__

_TEXT: dict[str, Any] = {"encoding": "utf-8", "newline": "\n"}
"""The same bytes on every host."""


class AckWriter:
    """Appends windows to a SigMF pair. Annotations wait in a journal until `seal`.

    Memory therefore stays flat, and after a crash `seal` still makes a valid recording. With the
    id of a trial that is `transcribed`, there is a third file for its transcript.
    """

    def __init__(
        self, stem: Path, air: AirConfig, description: str, transcribed: str | None = None
    ) -> None:
        self._stem = stem
        self._frequency_hz = air.frequency
        stem.parent.mkdir(parents=True, exist_ok=True)
        self._data = _beside(stem, ".sigmf-data").open("xb", buffering=0)
        self._journal = _beside(stem, ".journal").open("x", buffering=1, **_TEXT)
        self._transcript = None
        if transcribed:
            self._transcript = _beside(stem, TRANSCRIPT).open("xb", buffering=0)
        header = SigMFFile(
            global_info={
                "core:datatype": "cf32_le",
                "core:sample_rate": air.sample_rate,
                "core:description": description,
                "core:recorder": f"collision-testbed {__version__}",
                "core:extensions": [
                    {"name": "collision", "version": EXTENSION_VERSION, "optional": True}
                ],
                **({TRANSCRIPT_FIELD: transcribed} if transcribed else {}),
            }
        )
        self._journal.write(json.dumps(header.get_global_info()) + "\n")
        self._samples = 0
        self._origin: int | None = None

    @property
    def bytes_written(self) -> int:
        """The size of the recording so far."""
        transcript_bytes = self._transcript.tell() if self._transcript else 0
        return 8 * self._samples + self._journal.tell() + transcript_bytes

    @property
    def is_full(self) -> bool:
        """Whether more windows would make the metadata too large to read back."""
        return self._journal.tell() > 0.99 * MAX_METADATA_BYTES

    def add(
        self,
        window: AckWindow,
        decoder: RoundDecoder | None,
        stream_index: int | None = None,
        **live: Any,
    ) -> None:
        """Append a window, whose first sample has `stream_index` in the radio's stream.

        `live` holds its `sequence`, the receivers' `names`, and where any reply's symbols lie.
        A call's window has no `decoder`.
        """
        decoding: dict[str, Any] = {"code": "", "receivers": 0, "ack_symbols": 0}
        if decoder:
            decoding = {
                "code": decoder.book.code,
                "receivers": decoder.book.receivers,
                "ack_symbols": decoder.book.ack_symbols,
                "decoder": decoder.name,
                "checked": decoder.vetoes,
                "false_ack_probability": decoder.false_ack_probability,
            }
        note = Annotation.model_construct(
            sample_start=self._samples,
            sample_count=len(window.samples),
            cover=window.cover,
            first_symbol=float(window.first_symbol),
            samples_per_symbol=window.samples_per_symbol,
            noise_power=window.noise_power,
            fault=window.fault,
            **decoding,
            **live,
        )
        capture = {"core:sample_start": self._samples, "core:frequency": self._frequency_hz}
        if stream_index is not None:
            # A board's count may start anywhere, and SigMF's must fit in 63 bits.
            self._origin = stream_index if self._origin is None else self._origin
            capture["core:global_index"] = int(stream_index - self._origin)
        label = "ack" if decoder else "call"
        fields = {"core:label": label} | note.model_dump(by_alias=True, exclude_none=True)
        _write_all(self._data, np.asarray(window.samples, "<c8").tobytes())
        self._journal.write(json.dumps([capture, fields]) + "\n")
        self._samples += len(window.samples)

    def transcribe(self, lines: bytes) -> None:
        """Append those to the transcript."""
        assert self._transcript
        _write_all(self._transcript, lines)

    def close(self) -> bool:
        """Write the metadata. Returns False if the files have been deleted meanwhile."""
        self._data.close()
        if self._transcript:
            self._transcript.close()
        with suppress(OSError):  # On a full disk only the last line is lost.
            self._journal.close()
        files = [_beside(self._stem, suffix) for suffix in (".journal", ".sigmf-data")]
        if is_whole := all(file.exists() for file in files):
            seal(self._stem)
        else:
            for file in (*files, _beside(self._stem, TRANSCRIPT)):
                file.unlink(missing_ok=True)
        return is_whole


def seal(stem: Path, rounds: float = math.inf) -> None:
    """Turn a recording's journal into its metadata, for the windows of the first so many rounds.

    A recording with no window is removed, and so is one whose samples have been deleted.
    """
    journal, data = _beside(stem, ".journal"), _beside(stem, ".sigmf-data")

    def entries(which: int) -> Iterator[Any]:
        with journal.open(encoding="utf-8") as lines:
            pairs = (json.loads(line) for line in islice(lines, 1, None) if line.endswith("\n"))
            yield from (p[which] for p in pairs if p[1].get("collision:sequence", 0) < rounds)

    stop = max((n["core:sample_start"] + n["core:sample_count"] for n in entries(1)), default=0)
    if stop and data.exists():
        os.truncate(data, 8 * stop)
        partial = _beside(stem, ".partial")
        with journal.open(encoding="utf-8") as lines, partial.open("w", **_TEXT) as meta:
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
        _beside(stem, TRANSCRIPT).unlink(missing_ok=True)
    journal.unlink()


def _write_all(file: FileIO, data: bytes) -> None:
    rest = memoryview(data)
    while rest:
        rest = rest[file.write(rest) :]


def _beside(stem: Path, suffix: str) -> Path:
    return stem.with_name(stem.name + suffix)
