"""The frames of one trial."""

from collections.abc import Sequence
from itertools import count

from testbed.codes import Codebook
from testbed.defaults import FrameCode
from testbed.link.frame import Frame, Kind, Receiver


class FrameMaker:
    """Frames whose turnaround is set when they are sent.

    Those for upkeep have a nonce and a sequence of their own.
    """

    def __init__(self, network_id: int, nonce: int, coherent: bool, frame_code: FrameCode) -> None:
        self._network_id = network_id
        self._nonce = nonce
        self._coherent = coherent
        self._frame_code = frame_code
        self._sequences = {False: count(), True: count(1)}
        self.upkeep_frames = 0
        """How many there have been."""

    def next(
        self,
        book: Codebook,
        receivers: Sequence[Receiver],
        upkeep: bool = False,
        kind: Kind = Kind.ROUND,
        payload: bytes = b"",
    ) -> Frame:
        """The next frame of the trial's rounds, or of those that are not counted."""
        self.upkeep_frames += upkeep
        return Frame(
            network_id=self._network_id,
            nonce=self._nonce ^ upkeep,
            sequence=next(self._sequences[upkeep]),
            code=book.code,
            ack_symbols=book.ack_symbols if receivers else 0,
            turnaround_symbols=0,
            receivers=tuple(receivers),
            payload=payload,
            kind=kind,
            coherent=self._coherent,
            frame_code=self._frame_code,
        )
