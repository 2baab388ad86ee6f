"""Virtual time, in lock-step.

A radio that asks for samples up to some index promises to send nothing before that index plus
its latency. It gets them once every other radio's promise lies beyond them. What anyone hears
therefore depends on the seed alone, and never on which process ran first.
"""

import math
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from testbed.dsp.kernels import Samples
from testbed.errors import RadioError
from testbed.radio.protocol import Block, BurstRefused, Trouble
from testbed.sim.fastest import fastest_steps
from testbed.sim.world import Scene, Tuning, World

MAX_QUIET_READS = 5
_PACE_S, _CATCH_UP_S = 0.01, 0.05
_EPOCH_SAMPLES = 1 << 56


class Medium:
    """The one air that all simulated radios and emulated boards share. Safe across threads."""

    def __init__(self, scene: Scene, seed: int) -> None:
        self.scene = scene
        self.world = World(scene, seed, fastest_steps())
        self.now_s = 0.0
        """The latest true time that any radio has heard."""
        self.moved_at_s = time.monotonic()
        """When some radio last asked for more samples, on the wall clock."""
        self.on_advance: Callable[[], None] = lambda: None
        # Entering the condition itself runs Python code, where Ctrl-C would leave the lock held.
        self._lock = threading.RLock()
        self._changed = threading.Condition(self._lock)
        self._ports: dict[str, Port] = {}
        self._leaking: dict[str, Tuning] = {}
        self._epoch = 0
        self._limit_s = math.inf
        self._horizon_s: float | None = None

    def attach(
        self, name: str, tuning: Tuning | None = None, latency_s: float | None = None
    ) -> "Port":
        """Put a radio on the air from now on, in place of any earlier one of that name."""
        with self._lock:
            if name in self._ports:
                self._ports[name].close()
            tuning = tuning or Tuning(self.scene.air.sample_rate)
            latency_s = self.scene.radios[name].latency if latency_s is None else latency_s
            port = self._ports[name] = Port(self, name, tuning, latency_s)
            return port

    def restart(self, seed: int) -> None:
        """Begin again at time 0 in a new world. Every radio's sample count jumps forward."""
        with self._lock:
            self.world, self.now_s = World(self.scene, seed, fastest_steps()), 0.0
            self._epoch += 1
            for port in self._ports.values():
                port._begin()
            self._advance()

    @contextmanager
    def paced(self) -> Iterator[None]:
        """Keep time from outrunning the wall clock, on which drivers open and time out."""
        stop = threading.Event()

        def pace() -> None:
            last = time.monotonic()
            while not stop.wait(_PACE_S):
                last, passed_s = (now := time.monotonic()), now - last
                with self._lock:
                    self._limit_s = min(self._limit_s + passed_s, self.now_s + _CATCH_UP_S)
                    self._advance()

        self._limit_s = self.now_s + _CATCH_UP_S
        thread = threading.Thread(target=pace, name="pace", daemon=True)
        thread.start()
        try:
            yield
        finally:
            stop.set()
            thread.join()

    def holding_up(self) -> list[str]:
        """The radios that some other radio is waiting for."""
        with self._lock:
            waiting = [port._needs_s for port in self._ports.values() if port._wanted]
            first_s = min(waiting, default=-math.inf)
            return [name for name, port in self._ports.items() if port._promise_s < first_s]

    def horizon(self) -> float:
        """The true time before which no radio can send anything more."""
        with self._lock:
            if self._horizon_s is None:
                promises_s = (port._promise_s for port in self._ports.values())
                self._horizon_s = min([self._limit_s, *promises_s])
            return self._horizon_s

    def _advance(self) -> None:
        self._horizon_s = None
        self._changed.notify_all()
        self.on_advance()


class Port:
    """One radio's place on the air. Indices are those of its own clock."""

    def __init__(self, air: Medium, name: str, tuning: Tuning, latency_s: float) -> None:
        self._air = air
        self._name = name
        self._tune(tuning)
        self._latency_s = max(latency_s, 2 * air.world.reach_s)
        self._wanted = self._quiet_reads = 0
        self._owed = 0
        """The samples before `position` that are kept back, until their frame has ended."""
        self._told = 0
        """The end of the last block that was delivered."""
        self.restarted = False
        """Whether the last block was the first since the air began again from a seed."""
        self._begin()
        self.reached = self.position
        """The `position` as the last block left it, even if the air has begun again since."""

    @property
    def position(self) -> int:
        """The index of the next sample to be read."""
        return self._origin + self._position

    @property
    def present(self) -> int:
        """The index that the converter has reached. In virtual time it waits for its reader."""
        return self.position

    @property
    def lead(self) -> int:
        """The host's latency in samples."""
        return math.ceil(self._latency_s * self._rate)

    @property
    def earliest(self) -> int:
        """The first index at which the air still takes a burst."""
        return self.position + self._wanted + self.lead

    def skip_to_present(self) -> None:
        """Leave what has passed unread. In virtual time, nothing has."""

    def retune(self, tuning: Tuning) -> None:
        """Change frequencies or gains. A TX gain acts at once, on queued bursts too."""
        with self._air._lock:
            self._check_attached()
            if change_db := tuning.tx_gain_db - self.tuning.tx_gain_db:
                self._air.world.amplify(self._name, self._promise_s, change_db)
            self._tune(tuning)

    def request(self, count: int) -> None:
        """Ask for the next `count` samples, unless a request is already standing."""
        with self._air._lock:
            self._check_attached()
            if not self._wanted:
                # Of many radios, only the one that is furthest behind can move the horizon.
                was_last = self._promise_s <= self._air.horizon()
                self._wanted, self._air.moved_at_s = count, time.monotonic()
                self._promise()
                if was_last:
                    self._air._advance()

    def take(self) -> Block | None:
        """The samples requested, if every other radio has moved past them."""
        air = self._air
        with air._lock:
            self._check_attached()
            if not self._is_ready:
                return None
            (block,) = self._render([(self._position, self._wanted)])
            return block

    def take_broadcasts(self) -> list[Block]:
        """Like `take`, for a node: only the parts in which it can hear the basestation.

        A node sends nothing until it has heard a frame's end. So a request that holds none is
        renewed for it, and what has come of the frame is kept. After MAX_QUIET_READS such
        requests, an empty block tells it the time.
        """
        air = self._air
        with air._lock:
            self._check_attached()
            while self._is_ready:
                count, stop = self._wanted, self._position + self._wanted
                first = self._position - self._owed
                heard = air.world.broadcasts(
                    self._name, self.tuning, first, stop - first, air._leaking
                )
                self._owed = stop - heard.spans[0][0] if heard.unfinished else 0
                if heard.spans and not heard.unfinished:
                    return self._render(heard.spans)
                self._quiet_reads += 1
                if self._quiet_reads == MAX_QUIET_READS:
                    return self._render([(stop - self._owed, 0)])
                self._move_on()
                self.request(count)
            return []

    def read(self, count: int, timeout_s: float) -> Block:
        """Request and take. After an empty block, the request still stands."""
        with self._air._lock:
            self.request(count)
            block = self._air._changed.wait_for(self.take, timeout_s)
            return block or Block.empty(self.position)

    def transmit(self, start: int, samples: Samples, boost_db: float = 0.0) -> None:
        """Send converter samples, amplified by `boost_db` over the tuning's gain."""
        air = self._air
        with air._lock:
            self._check_attached()
            if start < self.earliest:
                raise BurstRefused(Trouble.LATE)
            index = start - self._origin
            air.world.transmit(self._name, self.tuning, index, samples, boost_db)

    def withdraw(self) -> None:
        """Drop the bursts that have not begun."""
        with self._air._lock:
            self._air.world.withdraw(self._name, self._promise_s)

    def close(self) -> None:
        """Leave the air, so that time goes on without this radio."""
        air = self._air
        with air._lock:
            if not self._is_gone:
                self.withdraw()
                del air._ports[self._name]
                air._leaking.pop(self._name, None)
                air._advance()

    @property
    def _is_ready(self) -> bool:
        return bool(self._wanted) and self._needs_s <= self._air.horizon()

    def _tune(self, tuning: Tuning) -> None:
        self.tuning = tuning
        """How the radio is set. Its sample rate is fixed while it is attached."""
        if tuning.leak_offset_hz is None:
            self._air._leaking.pop(self._name, None)
        else:
            self._air._leaking[self._name] = tuning

    def _render(self, spans: list[tuple[int, int]]) -> list[Block]:
        """Those parts of the standing request, which is then over."""
        air, blocks = self._air, []
        self.restarted = self._told == 0
        for start, count in spans:
            samples = np.zeros(0, np.complex64)
            if count:
                samples = air.world.receive(self._name, self.tuning, start, count, air._leaking)
            blocks.append(Block(self._origin + start, samples, skipped=start - self._told))
            self._told = start + count
        self._move_on()
        self.reached, self._quiet_reads = self.position, 0
        return blocks

    def _move_on(self) -> None:
        air = self._air
        self._position += self._wanted
        self._wanted, self.time_s = 0, self._needs_s
        air.now_s = max(air.now_s, self.time_s)
        if self._name == next(iter(air._ports)):
            ports = air._ports.values()
            air.world.forget_before(min(port.time_s - port._owed / port._rate for port in ports))

    def _begin(self) -> None:
        air = self._air
        self._rate = self.tuning.sample_rate_hz
        origin_s = air.world.radios[self._name].origin_s
        self._origin = air._epoch * _EPOCH_SAMPLES + round(origin_s * self._rate)
        self._position = math.ceil(air.world.index_at(self._name, self.tuning, air.now_s))
        self._quiet_reads, self._owed, self._told = 0, 0, self._position
        self.time_s = air.now_s
        """The true time that this radio has heard."""
        self._promise()
        air._horizon_s = None

    def _promise(self) -> None:
        world = self._air.world
        self._needs_s = world.true_time(self._name, self.tuning, self._position + self._wanted)
        self._promise_s = self._needs_s + self._latency_s - world.reach_s

    @property
    def _is_gone(self) -> bool:
        return self._air._ports.get(self._name) is not self

    def _check_attached(self) -> None:
        if self._is_gone:
            raise RadioError(f"{self._name} is no longer on the simulated air. Open it again.")
