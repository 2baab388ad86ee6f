"""Find the metadata and the data of a SigMF recording: a pair of files, or an archive."""

import json
import tarfile
import zipfile
from collections.abc import Generator, Iterator
from contextlib import ExitStack, suppress
from io import BufferedIOBase, BufferedReader
from lzma import LZMAError
from pathlib import Path
from typing import IO, cast
from zlib import error as ZlibError

from testbed.config.text import decode_text
from testbed.errors import InputError
from testbed.recording.layout import Layout, Spool

MAX_METADATA_BYTES = 256 << 20
TRANSCRIPT = ".transcript"
_META, _DATA, _COLLECTION = ".sigmf-meta", ".sigmf-data", ".sigmf-collection"
_RECORDINGS = (_META, ".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")
_PIECE_BYTES = 1 << 20
_DAMAGE = (tarfile.TarError, zipfile.BadZipFile, EOFError, LZMAError, ZlibError)


def locate(path: Path) -> Path | None:
    """The SigMF file that `path` means, given any file of a recording, its stem, or a folder."""
    if path.is_dir():
        found = [p for p in sorted(path.iterdir()) if p.name.endswith(_RECORDINGS)]
        if len(found) != 1:
            held = _listed([p.name for p in found], "SigMF recordings")
            raise InputError(f"{path} holds {held}. Name the file that you mean.")
        return found[0]
    stem = str(path).removesuffix(_DATA).removesuffix(TRANSCRIPT)
    for candidate in (stem, stem + _META, stem + ".sigmf", stem + _COLLECTION):
        if candidate.endswith((*_RECORDINGS, _COLLECTION)) and Path(candidate).exists():
            return Path(candidate)
    return None


def layout(path: Path, spool: Spool) -> Layout:
    """`path` is what `locate` gave."""
    if path.name.endswith((_META, _COLLECTION)):
        with path.open("rb") as file:
            metadata = _metadata(path, file)
        if path.name.endswith(_COLLECTION):
            raise InputError(f"{path} is a SigMF collection{_streams(metadata)}")
        data = path.with_suffix(_DATA)
        if not data.exists():
            with suppress(ValueError, KeyError, TypeError):
                data = path.with_name(json.loads(decode_text(metadata))["global"]["core:dataset"])
        return Layout(data, metadata=metadata)
    try:
        return _zip(path, spool) if path.suffix == ".zip" else _tar(path, spool)
    except _DAMAGE:
        raise InputError(f"{path}: the archive is truncated or damaged. Copy it again.") from None


def transcript_lines(path: Path) -> Generator[bytes, None, None]:
    """The whole lines of the transcript beside or in what `locate` gave, as far as they go."""
    with ExitStack() as stack, suppress(FileNotFoundError, *_DAMAGE):
        try:
            file = _open_transcript(path, stack)
            while file and (line := file.readline(MAX_METADATA_BYTES)).endswith(b"\n"):
                yield line
        except (PermissionError, IsADirectoryError) as error:
            raise InputError(f"cannot read {error.filename}: {error.strerror}. Check it.") from None


def _open_transcript(path: Path, stack: ExitStack) -> IO[bytes] | None:
    def is_it(name: str) -> bool:
        return name.endswith(TRANSCRIPT) and not Path(name).name.startswith("._")

    if path.name.endswith(_META):
        return stack.enter_context(path.with_suffix(TRANSCRIPT).open("rb"))
    if path.suffix == ".zip":
        bundle = stack.enter_context(zipfile.ZipFile(path))
        name = next(filter(is_it, bundle.namelist()), None)
        return stack.enter_context(bundle.open(name)) if name else None
    tar = stack.enter_context(tarfile.open(path))  # noqa: SIM115
    member = next((each for each in tar if each.isfile() and is_it(each.name)), None)
    return tar.extractfile(member) if member else None


def _streams(metadata: bytes) -> str:
    """SigMF lets a stream be an object, or a list of its name and its hash."""
    with suppress(ValueError, LookupError, TypeError):
        streams = json.loads(decode_text(metadata))["collection"]["core:streams"]
        names = [str(each[0] if isinstance(each, list) else each["name"]) for each in streams]
        return f" of {_listed(names, 'streams')}. Name one, such as {names[0]}{_META}."
    return f" that lists no streams. Name the {_META} file of a recording."


def _zip(path: Path, spool: Spool) -> Layout:
    with zipfile.ZipFile(path) as bundle:
        meta, data = (bundle.getinfo(_only(path, bundle.namelist(), end)) for end in (_META, _DATA))
        metadata = _metadata(path, cast(BufferedIOBase, bundle.open(meta)))
        spooled = _spooled(cast(BufferedIOBase, bundle.open(data)), data.file_size, spool)
        return Layout(spooled, size=data.file_size, metadata=metadata)


def _tar(path: Path, spool: Spool) -> Layout:
    """One that was cut short still gives samples, if its metadata comes first."""
    members = {}
    with tarfile.open(path) as tar, suppress(tarfile.ReadError, EOFError):
        for member in tar:
            members[member.name] = member
    names = [name for name, member in members.items() if member.isfile()]
    meta, data = (members[_only(path, names, end)] for end in (_META, _DATA))
    # A decompressor that has run into the cut no longer knows its place, so this takes a new one.
    with tarfile.open(path) as tar:
        metadata = _metadata(path, cast(BufferedIOBase, tar.extractfile(meta)))
        if isinstance(tar.fileobj, BufferedReader):
            return Layout(path, offset=data.offset_data, size=data.size, metadata=metadata)
        stream = cast(BufferedIOBase, tar.fileobj)
        stream.seek(data.offset_data)
        return Layout(_spooled(stream, data.size, spool), size=data.size, metadata=metadata)


def _spooled(stream: BufferedIOBase, size: int, spool: Spool) -> Path:
    """The sigmf package would unpack a compressed archive into memory."""
    with (path := spool() / "samples").open("wb") as file, suppress(EOFError):
        file.writelines(_pieces(stream, size))
    return path


def _metadata(path: Path, stream: BufferedIOBase) -> bytes:
    text = b"".join(_pieces(stream, MAX_METADATA_BYTES + 1))
    if len(text) > MAX_METADATA_BYTES:
        raise InputError(f"{path}: its metadata is over the limit of 256 MB. Split the recording.")
    return text


def _pieces(stream: BufferedIOBase, most: int) -> Iterator[bytes]:
    while most and (piece := stream.read1(min(most, _PIECE_BYTES))):
        most -= len(piece)
        yield piece


def _only(path: Path, names: list[str], suffix: str) -> str:
    found = [n for n in names if n.endswith(suffix) and not Path(n).name.startswith("._")]
    if len(found) != 1:
        remedy = "Unpack it, and name one" if found else "It may be truncated: copy it again"
        raise InputError(f"{path} holds {_listed(found, f'{suffix} files')}. {remedy}.")
    return found[0]


def _listed(names: list[str], what: str) -> str:
    shown = ", ".join(names[:8]) + ", ..." * (len(names) > 8)
    return f"{len(names)} {what} ({shown})" if names else f"no {what}"
