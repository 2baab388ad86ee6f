"""IQ samples in a WAV file, with the centre that SDR programs put in an `auxi` chunk.

The `wave` module reads no floats and no RF64, and SciPy no file that was left unfinished.
"""

import re
import struct
from pathlib import Path
from typing import BinaryIO

from testbed.errors import InputError
from testbed.recording.advice import Advice
from testbed.recording.layout import PACKED_24, Layout

_PCM, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE
_TYPES = {
    (_PCM, 8): "cu8",
    (_PCM, 16): "ci16_le",
    (_PCM, 24): PACKED_24,
    (_PCM, 32): "ci32_le",
    (_FLOAT, 32): "cf32_le",
    (_FLOAT, 64): "cf64_le",
}
_RIFF_BYTES = 12
_NO_LENGTH = 0xFFFFFFFF
"""RF64 then has the data's length in `ds64` (EBU Tech 3306). A streaming writer has it nowhere."""
_MAX_CHUNKS, _MAX_CHUNK_BYTES = 1000, 1 << 16
_AUXI_CENTRE = slice(32, 36)
"""After two times of 16 bytes each, as in SDRangel's wavfilerecord.h."""


def is_wav(head: bytes) -> bool:
    """Whether a file that begins so is one."""
    return head[:4] in (b"RIFF", b"RF64", b"BW64") and head[8:_RIFF_BYTES] == b"WAVE"


def layout(path: Path, advice: Advice) -> Layout:
    """The samples run to the file's end if the header's length stops short of them."""
    size, chunks = path.stat().st_size, dict[bytes, bytes]()
    with path.open("rb") as file:
        data = _walk(file, chunks) if is_wav(file.read(_RIFF_BYTES)) else None
        if data is None or len(chunks.get(b"fmt ", b"")) < 16:
            raise InputError(f"{path} is not a whole WAV file. {advice.broken_wav}")
        start, length = file.tell(), data
        if length == _NO_LENGTH and b"ds64" in chunks:
            length = int.from_bytes(chunks[b"ds64"][8:16], "little")
        is_closed, after = length != _NO_LENGTH, dict[bytes, bytes]()
        if start + length + 1 < size:
            file.seek(start + length + length % 2)
            # Samples may look like a chunk, but not like chunks that end where the file does.
            is_closed = _walk(file, after) is None and abs(file.tell() - size) <= 1
    datatype, rate_hz = _format(path, chunks[b"fmt "])
    centre_hz = _centre_hz((after | chunks if is_closed else chunks).get(b"auxi", b""))
    found = Layout(path, datatype, start, length if is_closed else None, rate_hz or None, centre_hz)
    if not is_closed:
        found.warnings.append(
            "its header does not give the length of its samples, as when the recorder never closed "
            "the file. They are read to the file's end."
        )
    return found


def _walk(file: BinaryIO, chunks: dict[bytes, bytes]) -> int | None:
    """Collect chunks up to `data`, and return its length. Or stop before what is no chunk."""
    for _ in range(_MAX_CHUNKS):
        at, head = file.tell(), file.read(8)
        if not re.fullmatch(rb"[ -~]{4}.{4}", head, re.DOTALL):
            file.seek(at)
            break
        name, length = head[:4], int.from_bytes(head[4:], "little")
        if name == b"data":
            return length
        chunks[name] = file.read(min(length, _MAX_CHUNK_BYTES))
        file.seek(at + 8 + length + length % 2)
    return None


def _format(path: Path, form: bytes) -> tuple[str, float]:
    kind, channels, rate_hz, _, _, bits = struct.unpack_from("<HHIIHH", form)
    if kind == _EXTENSIBLE:
        kind = int.from_bytes(form[24:26], "little")
    if channels != 2:
        raise InputError(f"{path} has {channels} channels, and IQ needs 2. Record baseband IQ.")
    if (kind, bits) not in _TYPES:
        raise InputError(f"{path} has samples of a {bits}-bit kind. Save it as 16-bit or float.")
    return _TYPES[kind, bits], float(rate_hz)


def _centre_hz(auxi: bytes) -> float | None:
    """SDR Console writes XML, in UTF-16 or UTF-8. The others write binary fields."""
    if b"<?xml" in (text := auxi.replace(b"\0", b"")):
        found = re.search(rb'RadioCenterFreq="(\d{1,12})', text)
        return float(found[1]) if found else None
    return int.from_bytes(auxi[_AUXI_CENTRE], "little") or None
