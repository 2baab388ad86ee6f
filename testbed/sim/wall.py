"""Real time: an air that follows the wall clock, and waits for nobody."""

import math
import threading
import time

from testbed.dsp.kernels import Samples
from testbed.errors import RadioError
from testbed.radio.protocol import Block, BurstRefused, Trouble
from testbed.sim.plain import PlainWorld
from testbed.sim.world import Scene, Tuning

_MEMORY_S = 1.0
"""Longer than any board falls behind in working out what it has received."""


class WallAir:
    """What emulated boards use in place of `Medium`. Safe across threads."""

    def __init__(self, scene: Scene, seed: int) -> None:
        self.scene = scene
        self._plain = PlainWorld(scene, seed)
        self._lock = threading.Lock()
        self._began_s = time.monotonic()
        self._heard_s = 0.0
        self._ports: dict[str, WallPort] = {}

    @property
    def now_s(self) -> float:
        """The true time."""
        return time.monotonic() - self._began_s

    def attach(self, name: str, tuning: Tuning, _latency_s: float) -> "WallPort":
        """Put a board on the air. Its latency is not assumed here: it is whatever it is."""
        with self._lock:
            port = self._ports[name] = WallPort(self, name, tuning)
            return port

    def _forget_the_past(self) -> None:
        unread_s = min(port._unread_s for port in self._ports.values())
        self._plain.forget_before(max(unread_s, self.now_s - _MEMORY_S) - self._plain.reach_s)


class WallPort:
    """One board's place on that air. It has the methods of `Port` that boards use."""

    def __init__(self, air: WallAir, name: str, tuning: Tuning) -> None:
        self._air = air
        self._name = name
        self.tuning = tuning
        self._rate = tuning.sample_rate_hz
        self._origin = round(air._plain.world.radios[name].origin_s * self._rate)
        self.position = self.present
        """The index of the next sample to be read."""

    @property
    def present(self) -> int:
        """The index that the converter has reached."""
        return self._origin + int(self._air.now_s * self._rate)

    @property
    def earliest(self) -> int:
        """The first index at which the air still takes a burst."""
        return self.present + math.ceil(self._air._plain.reach_s * self._rate) + 1

    def skip_to_present(self) -> None:
        """Leave what has passed unread."""
        self.position = self.present

    def retune(self, tuning: Tuning) -> None:
        """Change frequencies or gains. A TX gain acts at once, on queued bursts too."""
        air = self._air
        with air._lock:
            if change_db := tuning.tx_gain_db - self.tuning.tx_gain_db:
                air._plain.amplify(self._name, air.now_s, change_db)
            self.tuning = tuning

    def read(self, count: int, timeout_s: float) -> Block:
        """Wait for the next `count` samples. The block is empty if they take longer than that."""
        air, start = self._air, self.position
        ends_s = self._unread_s + count / self._rate
        if (wait_s := ends_s - air.now_s) > 0:
            time.sleep(min(wait_s, timeout_s))
        if wait_s > timeout_s:
            return Block.empty(start)
        with air._lock:
            if air._ports.get(self._name) is not self:
                raise RadioError(f"{self._name} is no longer on the air. Open it again.")
            samples = air._plain.receive(self._name, self.tuning, start - self._origin, count)
            self.position += count
            air._heard_s = max(air._heard_s, ends_s)
            air._forget_the_past()
        return Block(start, samples)

    def transmit(self, start: int, samples: Samples) -> None:
        """Send converter samples, unless some radio has already heard that time."""
        air, index = self._air, start - self._origin
        with air._lock:
            if index / self._rate - air._plain.reach_s < air._heard_s:
                raise BurstRefused(Trouble.LATE)
            air._plain.transmit(self._name, self.tuning, index, samples)

    def withdraw(self) -> None:
        """Drop the bursts that have not begun."""
        with self._air._lock:
            self._air._plain.withdraw(self._name, self._air.now_s)

    def close(self) -> None:
        """Leave the air."""
        self.withdraw()
        with self._air._lock:
            if self._air._ports.get(self._name) is self:
                del self._air._ports[self._name]

    @property
    def _unread_s(self) -> float:
        return (self.position - self._origin) / self._rate
