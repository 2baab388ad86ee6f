"""The corrections that stand on all the nodes, at a cost that does not grow with the idle ones."""

from functools import cache

import numpy as np
from numpy.typing import NDArray

from testbed.link.frame import Frame, Receiver
from testbed.link.memory import Memory


class Memories:
    """A node's `Memory` is given only the frames that change it, and only once it is needed."""

    def __init__(self, nodes: int) -> None:
        self._memory = cache(lambda node: Memory(node + 1))
        self._clearing: Frame | None = None
        """The last frame which said that no node has any corrections."""
        self._is_cleared = np.zeros(nodes, bool)
        """Whether a node has heard such a frame, which its memory has yet to be given."""

    def hear(self, frame: Frame, is_heard: NDArray[np.bool_]) -> None:
        """Take in any frame."""
        if not frame.standing:
            return
        for entry in frame.standing.entries:
            if is_heard[node := entry.address - 1]:
                self.told(node, frame)
        if not frame.standing.entries:
            self._clearing = frame
            self._is_cleared |= is_heard

    def told(self, node: int, frame: Frame) -> Receiver | None:
        """As `Memory.take`, for a node that has heard the last frame."""
        if self._clearing and self._is_cleared[node]:
            self._is_cleared[node] = False
            self._memory(node).take(self._clearing)
        return self._memory(node).take(frame)
