"""Read a recording of IQ samples piece by piece, however long it is."""

import json
import os
import tempfile
from bisect import bisect_right
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sigmf.error import SigMFError
from sigmf.sigmffile import dtype_info

from testbed.config.text import decode_text
from testbed.dsp.kernels import Samples, cut
from testbed.errors import InputError
from testbed.recording import raw, sigmf_files
from testbed.recording.advice import FOR_SNIFF, Advice
from testbed.recording.layout import PACKED_24, Layout, Spool

_LARGEST = 1e12
"""Far above a 32-bit converter's steps, and low enough that sums of powers fit in float32."""
_CHECK_ACCESS = "Check its permissions, and the free space for temporary files"


class Recording:
    """One channel of complex samples with its metadata. Indices count from the file's start.

    `warnings` says what was not as it should be, and how it was taken. Reading may add to it.
    `origins` says where the `datatype`, `rate` and `centre` were stated, if not in the header.
    """

    def __init__(self, path: Path, layout: Layout, swap_iq: bool = False) -> None:
        self.path, self.origins, self.warnings = path, layout.origins, layout.warnings
        self.mended_reads = 0
        """How many reads have met samples that are no numbers."""
        self._layout, self._swap_iq = layout, swap_iq
        try:
            text = '{"global": {}}' if layout.metadata is None else decode_text(layout.metadata)
            self._open(json.loads(text), layout)
        except InputError:
            raise
        except json.JSONDecodeError as error:
            problem = f"its metadata is not valid JSON at line {error.lineno} ({error.msg})"
            raise self.error(f"{problem}. Mend that line, or copy the file again.") from None
        except (
            LookupError,
            TypeError,
            ValueError,
            AttributeError,
            OverflowError,
            SigMFError,
        ) as error:
            problem = f"its metadata is not valid SigMF ({type(error).__name__}: {error})"
            raise self.error(f"{problem}. Check it with sigmf_validate.") from None

    def take_warnings(self) -> list[str]:
        """The warnings since the last call."""
        taken, self.warnings = self.warnings, []
        return taken

    def error(self, message: str) -> InputError:
        """An error about this recording."""
        return InputError(f"{self.path}: {message}")

    def frequency_at(self, sample: float) -> float:
        """Where the receiver was tuned then, or 0 if that is not recorded."""
        place = bisect_right(self._tunings, (sample, np.inf))
        return self._tunings[place - 1][1] if place else self.frequency_hz

    def read(self, start: int, count: int, dc: complex = 0) -> Samples:
        """Those samples, less `dc`. They are 0 outside the recording, and NaN is blanked."""
        first, stop = max(start, 0), min(start + count, self.sample_count)
        if first >= stop:
            return np.zeros(count, np.complex64)
        # SigMFFile.read_samples converts field by field, which takes longer than a frame search.
        stored = self._stored(first, stop - first)
        with np.errstate(over="ignore", invalid="ignore"):
            rails = np.ascontiguousarray(stored[:, ::-1] if self._swap_iq else stored, np.float32)
        if stored.dtype.kind != "f":
            rails /= np.float32(2 ** (8 * stored.itemsize - 1))
            rails -= np.float32(stored.dtype.kind == "u")
        samples = rails.view(np.complex64)[:, 0]
        if not -_LARGEST < rails.min() <= rails.max() < _LARGEST:
            bad = ~(abs(rails) < _LARGEST).all(axis=1)
            # Zeros would make a step in the receiver's DC, which hides the frames beside it.
            samples[bad] = dc if bad.all() else samples[~bad].mean()
            if not self.mended_reads:
                self.warnings.append(
                    f"sample {first + int(bad.argmax())} is NaN, infinite or over {_LARGEST:g}. "
                    f"All such samples are blanked. Check that the data is {self.datatype}."
                )
            self.mended_reads += 1
        if dc:
            samples -= np.complex64(dc)
        return samples if len(samples) == count else cut(samples, start - first, count)

    def _stored(self, start: int, count: int) -> NDArray[Any]:
        """(count, 2), as the file has I and Q."""
        data, width, apart = self._layout.data, self._width, self._layout.q_after_bytes
        if apart:
            places = (self._first_byte + start * width + skip for skip in (0, apart))
            return np.stack([np.fromfile(data, self._dtype, count, offset=at) for at in places], 1)
        at = self._first_byte + 2 * start * width
        if self.datatype == PACKED_24:
            packed = np.fromfile(data, np.uint8, 6 * count, offset=at).reshape(-1, 3)
            return np.reshape(np.pad(packed, ((0, 0), (1, 0))).view(self._dtype), (-1, 2))
        return np.fromfile(data, self._dtype, 2 * count, offset=at).reshape(-1, 2)

    def _open(self, metadata: Any, layout: Layout) -> None:
        header, captures = metadata["global"], metadata.get("captures") or []
        self.header: dict[str, Any] = header
        own = "" if layout.metadata is None else self._complex_datatype(header)
        self.datatype = layout.datatype or own
        is_packed = self.datatype == PACKED_24
        self._dtype = dtype_info("ci32_le" if is_packed else self.datatype)["component_dtype"]
        self._width: int = 3 if is_packed else self._dtype.itemsize
        first = self._first_index(header, captures or metadata.get("annotations") or [])
        self.annotations: list[dict[str, Any]] = [
            note | {"core:sample_start": int(note["core:sample_start"]) - first}
            for note in metadata.get("annotations") or []
        ]
        starts = [int(capture["core:sample_start"]) - first for capture in captures]
        self._measure(header, captures, starts)

        rate = header.get("core:sample_rate", layout.rate_hz)
        self.sample_rate_hz = None if rate is None else float(rate)
        if self.sample_rate_hz is not None and not 0 < self.sample_rate_hz < np.inf:
            raise self.error(f"core:sample_rate is {rate}. Set it to the true rate.")
        centre = captures[0].get("core:frequency") if captures else layout.centre_hz
        self.frequency_hz = float(centre or 0)
        self._tunings = [
            (start, float(capture["core:frequency"]))
            for start, capture in zip(starts, captures, strict=True)
            if capture.get("core:frequency")
        ]
        self.is_retuned = len({hz for _, hz in self._tunings}) > 1
        self.extensions = {e["name"]: str(e["version"]) for e in header.get("core:extensions", [])}
        lost = [
            (start, capture.get("core:global_index", start + first) - start)
            for start, capture in zip(starts, captures, strict=True)
            if "core:global_index" in capture or capture is captures[0]
        ]
        self.breaks = sorted(at for (_, before), (at, after) in pairwise(lost) if before != after)
        """The samples before which the recorder says that it lost some."""

    def _measure(self, header: dict[str, Any], captures: list[Any], starts: list[int]) -> None:
        """Count the samples, and warn if the file promises more."""
        if any(capture.get("core:header_bytes") for capture in captures[1:]):
            raise self.error("it has headers between its samples. Save it as a plain dataset.")
        layout, step = self._layout, 2 * self._width
        skipped = int(captures[0].get("core:header_bytes", 0)) if captures else 0
        unused = skipped + int(header.get("core:trailing_bytes", 0))
        if not 0 <= skipped <= unused:
            raise ValueError("a number of bytes is negative")
        self._first_byte = layout.offset + skipped
        held = layout.data.stat().st_size - layout.offset
        stated = held if layout.size is None else layout.size
        size = min(held, stated) - unused
        if layout.q_after_bytes:
            size = 2 * min(size - layout.q_after_bytes, layout.q_after_bytes)
        self.sample_count, spare = divmod(size, step)
        if self.sample_count <= 0:
            raise self.error("its data is empty, so it is truncated. Copy or record it again.")
        ends = (
            n["core:sample_start"] + int(n.get("core:sample_count") or 0) for n in self.annotations
        )
        if (promised := max((stated - unused) // step, *starts, *ends, 0)) > self.sample_count:
            self.warnings.append(
                f"it looks cut short: it describes {promised} samples, and holds "
                f"{self.sample_count}. Those are read. If it is a copy, copy it again."
            )
        elif spare:
            self.warnings.append(
                f"the data ends in the middle of a sample, so its last {spare} bytes are left out."
            )

    def _complex_datatype(self, header: dict[str, Any]) -> str:
        datatype, channels = header["core:datatype"], header.get("core:num_channels", 1)
        is_complex = dtype_info(datatype)["is_complex"]
        if not is_complex and channels == 2:
            self.warnings.append("it has two real channels, which are read as I and Q.")
            return f"c{datatype[1:]}"
        if not is_complex:
            raise self.error(f"its samples are real-valued ({datatype}). Record complex IQ.")
        if channels != 1:
            raise self.error(f"it has {channels} channels. Save the one you want on its own.")
        return str(datatype)

    def _first_index(self, header: dict[str, Any], segments: list[dict[str, Any]]) -> int:
        """SigMF's indices include core:offset, but some programs count from the file's start."""
        offset = int(header.get("core:offset", 0))
        if offset and segments and int(segments[0].get("core:sample_start", offset)) < offset:
            self.warnings.append(
                f"its indices begin below core:offset ({offset}), so they are counted from the "
                "start of the file."
            )
            return 0
        return offset


@contextmanager
def open_recording(
    path: str | os.PathLike[str],
    datatype: str | None = None,
    swap_iq: bool = False,
    advice: Advice = FOR_SNIFF,
) -> Iterator[Recording]:
    """Open any recording in docs/reference/recordings.md. `datatype` overrides the file's own."""
    path = Path(os.fsdecode(path))
    with ExitStack() as stack:

        @cache
        def spool() -> Path:
            return Path(stack.enter_context(tempfile.TemporaryDirectory()))

        try:
            recording = Recording(*_find(path, datatype, spool, advice), swap_iq)
        except OSError as error:
            cause = f"{error.filename or path}: {error.strerror or error}"
            is_missing = isinstance(error, FileNotFoundError)
            remedy = "A recording needs both its files" if is_missing else _CHECK_ACCESS
            raise InputError(f"cannot read {cause}. {remedy}.") from None
        yield recording


def _find(path: Path, datatype: str | None, spool: Spool, advice: Advice) -> tuple[Path, Layout]:
    """The file that messages name, and where its samples lie."""
    if found := sigmf_files.locate(path):
        return found, raw.with_datatype(sigmf_files.layout(found, spool), datatype)
    if not path.exists():
        raise InputError(f"{path} does not exist. Check the path.")
    if not path.is_file():
        raise InputError(
            f"{path} is a pipe or a device. Save its samples in a file, and name that."
        )
    return path, raw.layout(path, datatype, spool, advice)
