"""Tell the format of a file that has no SigMF metadata: by its header, or else by its name."""

import re
import struct
import zlib
from pathlib import Path

from testbed.errors import InputError, suggest
from testbed.recording import arrays, names, wav
from testbed.recording.advice import Advice
from testbed.recording.layout import FROM_NAME, GIVEN, Layout, Spool

_SDRIQ = struct.Struct("<IQQIII")
"""Rate, centre, time, bits, a filler and the CRC-32 of those, as in SDRangel's filerecord.h."""
_SDRIQ_TYPES = {16: "ci16_le", 24: "ci32_le"}
_HEAD_BYTES = 256
_UNREAD = {
    rb"MATLAB 7\.3|\x89HDF|# Created by Octave": (
        "is in HDF5 or Octave's text format. Save the samples with `save -v7`, or with numpy.save."
    ),
    rb"(?s)(?=.*rx_rate)(?=.*strt)": (
        "has GNU Radio's headers among its samples. Copy it from a File Meta Source to a File Sink."
    ),
}
_COMPRESSED = rb"\x1f\x8b|BZh|\xfd7zXZ|PK\x03\x04|\x28\xb5\x2f\xfd"
"""gzip, bzip2, xz, zip and zstd."""


def layout(path: Path, datatype: str | None, spool: Spool, advice: Advice) -> Layout:
    """`datatype` is an extension, or a complex datatype by its SigMF name."""
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    suffix = path.suffix.lower()
    if datatype and _plain(datatype) == "wav":
        datatype, suffix = None, ".wav"
    if head.startswith(b"\x93NUMPY") or suffix == ".npy":
        found = arrays.npy(path)
    elif suffix == ".npz":
        found = arrays.npz(path, spool)
    elif unread := [why for mark, why in _UNREAD.items() if re.match(mark, head)]:
        raise InputError(f"{path} {unread[0]}")
    elif head.startswith(b"MATLAB ") or suffix == ".mat":
        found = arrays.mat(path, spool)
    else:
        found = _recorded(path, head, suffix, datatype, advice)
    with_datatype(found, datatype)
    if not found.datatype and re.match(_COMPRESSED, head):
        raise InputError(f"{path} is compressed. Unpack it, and name the recording inside.")
    if not found.datatype:
        raise InputError(
            f"{path} has no header or SigMF metadata, and its extension names no type. "
            f"{advice.no_datatype}"
        )
    if found.datatype.startswith("r"):
        remedy = advice.real_numbers.format(datatype=f"c{found.datatype[1:]}")
        raise InputError(f"{path} holds one row of real numbers. {remedy}")
    names.complete(found, path.name, advice)
    return found


def with_datatype(found: Layout, datatype: str | None) -> Layout:
    """The same layout, with the user's datatype in place of its own."""
    if not datatype:
        return found
    name = _plain(datatype)
    if not (sigmf := re.fullmatch(r"ci8|(c(?:[fiu](?:16|32)|[fiu]64))(_le|_be)?", name)):
        if name not in names.EXTENSIONS:
            usual = ["cu8", "cs8", "cs16", "cf32", "wav", *names.EXTENSIONS]
            raise InputError(f"there is no datatype '{datatype}'. {suggest(name, usual)}")
        name = names.EXTENSIONS[name]
    elif sigmf[1] and not sigmf[2]:
        name += "_le"
    if found.offset and found.datatype and found.datatype[1:] != name[1:]:
        found.warnings.append(
            f"its header gives the samples as {found.datatype}. Leave out --datatype to use that."
        )
    found.datatype, found.origins["datatype"] = name, GIVEN
    return found


def _plain(datatype: str) -> str:
    return datatype.strip().lower().lstrip(".")


def _recorded(path: Path, head: bytes, suffix: str, datatype: str | None, advice: Advice) -> Layout:
    """What SDR programs write. With a `datatype`, a header that is of no use passes as samples."""
    try:
        if wav.is_wav(head) or suffix == ".wav":
            return wav.layout(path, advice)
        if suffix == ".sdriq":
            return _sdriq(path, head, advice)
    except InputError:
        if not datatype:
            raise
        return Layout(path, warnings=["its header is of no use, so all of it is read as samples."])
    return Layout(path, names.datatype_of(path.name), origins={"datatype": FROM_NAME})


def _sdriq(path: Path, head: bytes, advice: Advice) -> Layout:
    rate_hz, centre_hz, _, bits, _, crc = _SDRIQ.unpack_from(head.ljust(_SDRIQ.size))
    if crc != zlib.crc32(head[: _SDRIQ.size - 4]) or bits not in _SDRIQ_TYPES:
        raise InputError(
            f"{path} has a damaged header, or one from an early SDRangel. {advice.broken_sdriq}"
        )
    return Layout(path, _SDRIQ_TYPES[bits], _SDRIQ.size, None, rate_hz or None, centre_hz)
