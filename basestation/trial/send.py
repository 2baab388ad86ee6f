"""Reliable multicast. The collided ACKs alone say who lacks what."""

from collections import Counter
from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
from scipy.special import bdtrc

from basestation.models import SendRequest
from basestation.trial.repair import Repair
from basestation.trial.session import Decoded, Session
from testbed import transfer
from testbed.phy.frame import Kind

PATIENCE_FRAMES = 100
"""A receiver that is silent for this many frames in a row is given up on."""
_FALSE_DELIVERY = 1e-9
_PASSES = 2


def send_file(session: Session, request: SendRequest) -> dict[str, Any]:
    """A receiver that has acknowledged every chunk but not the file gets it all once more."""
    sender = _Sender(session, request)
    for _ in range(_PASSES):
        sender.deliver()
        sender.confirm()
    names = session.plan.receivers
    return {
        "name": request.name,
        "bytes": len(request.data),
        "chunks": len(sender.chunks),
        "data_frames": sender.data_frames,
        "delivered": [name for name in names if name in sender.delivered],
        "gave_up": [name for name in names if name not in sender.delivered],
    }


class _Sender:
    def __init__(self, session: Session, request: SendRequest) -> None:
        self._session = session
        self._combine = request.repair == "xor"
        self._id, self.chunks = transfer.split(request.name, request.data)
        self._bits = {name: 1 << index for index, name in enumerate(session.plan.receivers)}
        self._silence = dict.fromkeys(self._bits, 0)
        """Frames since the last ACK, for each receiver still being served."""
        self.delivered: set[str] = set()
        self.data_frames = 0

    def deliver(self) -> None:
        """Send chunks until every receiver has acknowledged them all, or is given up on."""
        repair = Repair(len(self.chunks), self._mask(self._silence), self._combine)
        while (numbers := repair.next()) or self._session.wait():
            if numbers:
                data = transfer.xor(self.chunks[number] for number in numbers)
                parcel = transfer.Parcel(self._id, len(self.chunks), numbers, data)
                then = partial(self._settle, repair, numbers)
                self._session.broadcast(parcel.pack(), Kind.FILE, then)
                self.data_frames += 1

    def confirm(self) -> None:
        """Ask who has written the file. It takes more ACKs than could all be false."""
        false_ack = max(self._session.plan.decoder.false_ack_probability, 1e-5)
        chances = bdtrc(np.arange(PATIENCE_FRAMES), PATIENCE_FRAMES, false_ack)
        needed = 1 + int(np.argmax(chances < _FALSE_DELIVERY))
        counts: Counter[str] = Counter()
        question = transfer.Parcel(self._id, len(self.chunks)).pack()
        for _ in range(PATIENCE_FRAMES):
            if all(counts[name] >= needed for name in self._silence):
                break
            self._session.broadcast(question, Kind.FILE, lambda d: counts.update(d.acknowledged))
        self._session.drain()
        self.delivered |= {name for name in self._silence if counts[name] >= needed}
        self._silence = {name: 0 for name in self._silence if name not in self.delivered}

    def _settle(self, repair: Repair, numbers: tuple[int, ...], decoded: Decoded) -> None:
        repair.settle(numbers, self._mask(decoded.acknowledged))
        for name in list(self._silence):
            self._silence[name] = 0 if name in decoded.acknowledged else self._silence[name] + 1
            if self._silence[name] >= PATIENCE_FRAMES:
                del self._silence[name]
                repair.give_up(self._bits[name])

    def _mask(self, names: Iterable[str]) -> int:
        return sum(self._bits[name] for name in names)
