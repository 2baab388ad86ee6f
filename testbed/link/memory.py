"""The corrections that a node keeps from frame to frame."""

from testbed.link.frame import Frame, Receiver


class Memory:
    """One node's. It never holds those of an earlier trial than the last frame's."""

    def __init__(self, address: int) -> None:
        self._address = address
        self._uncorrected = Receiver(address)
        self._mark: int | None = None
        self._held: Receiver | None = None

    def take(self, frame: Frame) -> Receiver | None:
        """Take in any frame that was heard, and return how a reply to it must be sent.

        None means that the node lacks its corrections, or that a list has left it out.
        """
        identifier = frame.identifiers.get(self._address)
        named = frame.receivers[identifier - 1] if identifier else None
        if not (standing := frame.standing):
            return named
        if not standing.entries:
            self._held = self._uncorrected
        else:
            kept = self._held if standing.mark == self._mark else None
            self._held = standing.by_address.get(self._address, kept)
        self._mark = standing.mark
        return named if named and named.mute else self._held

    def forget(self) -> None:
        """Drop what it holds."""
        self._held = None
