"""A node's side of one multicast file, whatever the feedback."""

import logging
from pathlib import Path

from testbed.control.reasons import Reason
from testbed.experiments import transfer
from testbed.runtime.files import safe_name, write_atomically

log = logging.getLogger(__name__)


class Inbox:
    """With no folder, the file is checked and kept as `content` alone."""

    def __init__(self, folder: Path | None) -> None:
        self._folder = folder
        self.content: bytes | None = None
        self._transfer = b""
        self.chunks: dict[int, bytes] = {}
        self.completed_by: int | None = None
        """The sequence of the frame that brought the last chunk."""

    def take(self, payload: bytes, sequence: int) -> Reason | None:
        """Returns why it does not then hold the parcel's chunks, or with none, the written file."""
        if (parcel := transfer.Parcel.unpack(payload)) is None:
            return Reason.BAD_FRAME
        if parcel.transfer != self._transfer:
            self._transfer, self.chunks, self.content = parcel.transfer, {}, None
        if not parcel.numbers:
            return self._finish(parcel.total) if self.content is None else None
        lacking = [number for number in parcel.numbers if number not in self.chunks]
        if len(lacking) > 1:
            return Reason.CANNOT_USE
        if lacking:
            held = [self.chunks[number] for number in parcel.numbers if number in self.chunks]
            self.chunks[lacking[0]] = transfer.xor([parcel.data, *held])
            self.completed_by = sequence
        return None

    def _finish(self, total: int) -> Reason | None:
        """Write the file, or return why not."""
        if any(number not in self.chunks for number in range(total)):
            return Reason.INCOMPLETE
        if (file := transfer.join(self.chunks[number] for number in range(total))) is None:
            self.chunks = {}
            return Reason.BAD_HASH
        try:
            if self._folder:
                write_atomically(self._folder / safe_name(file[0]), file[1])
        except OSError as error:
            log.info("cannot write the received file: %s", error)
            return Reason.CANNOT_WRITE
        self.content = file[1]
        return None
