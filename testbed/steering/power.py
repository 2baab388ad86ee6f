"""Power control: bring every node's ACK into the range where none hides another."""

from collections.abc import Mapping, Sequence

from testbed.decoders.quality import CLIPPING
from testbed.decoders.verdict import Verdict
from testbed.steering.belief import Estimate

CEILING_DB = 30.0
"""A node's phase noise lies about 32 dB under its ACK, and from here up it buries the others."""
FLOOR_DB = 18.0
MIN_LEVEL_DB = -45
_DEADBAND_DB, _EQUAL_DEADBAND_DB = 2.0, 0.7
_GATE_DB, _TRACKING_GAIN = 6.0, 0.25
_ACQUAINTING_ROUNDS = 8
_PATIENCE_ROUNDS = 12
_DISPROVING_MISSES = 2
"""After so many, a level that rests on one reading is taken to have hidden its node."""
_STEP_DB = 6
_REPEAT_ROUNDS, _CLEAN_ROUNDS = 64, 256


class _Ceiling:
    """The most that any node may arrive with. It comes down if the basestation keeps clipping.

    One clipped window may be an interferer's burst, so it takes two. It goes up again after a run
    of clean rounds, which must be twice as long each time, so that a true limit is seldom tried.
    """

    def __init__(self) -> None:
        self.snr_db = CEILING_DB
        self.is_in_doubt = False
        """Whether the last clipped window was a single one, and so has changed nothing."""
        self._since_clipping = _REPEAT_ROUNDS
        self._clean_rounds = 0
        self._wanted_rounds = _CLEAN_ROUNDS

    def clipped(self, strongest_db: float) -> None:
        self.is_in_doubt = self._since_clipping >= _REPEAT_ROUNDS
        if not self.is_in_doubt and strongest_db > FLOOR_DB:
            self.snr_db = max(FLOOR_DB, min(self.snr_db, strongest_db - _STEP_DB))
        self._since_clipping = self._clean_rounds = 0

    def clean(self) -> None:
        self._clean_rounds += 1
        self._since_clipping += 1
        if self.snr_db < CEILING_DB and self._clean_rounds >= self._wanted_rounds:
            self.snr_db = min(self.snr_db + _STEP_DB, CEILING_DB)
            self._clean_rounds, self._wanted_rounds = 0, 2 * self._wanted_rounds


class PowerControl:
    """Levels are in dB from each node's stated gain, and never above its `headroom_db`.

    If `equal`, every node is brought to the level of the weakest.
    """

    def __init__(
        self, headroom_db: Mapping[str, float], equal: bool = False, level_db: int = 0
    ) -> None:
        self._equal = equal
        self._headroom = {name: min(int(room), 100) for name, room in headroom_db.items()}
        self._natural_db: dict[str, Estimate[float]] = {}
        """The SNR that each node would arrive with at its stated gain."""
        self._unheard = dict.fromkeys(headroom_db, 0)
        self._ceiling = _Ceiling()
        self._rounds = 0
        self.first_levels = {name: min(level_db, room) for name, room in self._headroom.items()}
        self.levels = dict(self.first_levels)

    def learn(
        self,
        names: Sequence[str],
        levels: Sequence[int | None],
        verdict: Verdict,
        must_reply: bool = True,
    ) -> bool:
        """Take in a round sent with those levels, None for a muted node.

        Unless nodes `must_reply`, a silence says nothing of a level.

        Returns whether levels are still settling: one has changed, or is yet to be confirmed.
        """
        before = dict(self.levels)
        if verdict.reason == CLIPPING:
            heard = self._culprits(verdict)
        else:
            heard = set(verdict.acknowledged)
            self._ceiling.clean()
        asked = []
        for identifier, (name, level) in enumerate(zip(names, levels, strict=True), 1):
            if level is None:
                continue
            asked.append(name)
            if identifier in heard:
                self._hear(name, verdict.measurements[identifier].snr_db - level)
            elif verdict.reason is None and must_reply:
                self._miss(name)
        self._steer()
        self._rounds += 1
        may_wait = must_reply and self._rounds < _ACQUAINTING_ROUNDS
        is_sure = all(map(self._is_known, asked)) and not self._ceiling.is_in_doubt
        return self.levels != before or (may_wait and not is_sure)

    def _is_known(self, name: str) -> bool:
        """One reading will do for a node that it has left as it was."""
        natural, is_moved = self._natural_db.get(name), self.levels[name] != self.first_levels[name]
        return natural is not None and (natural.is_confirmed or not is_moved)

    def _culprits(self, verdict: Verdict) -> set[int]:
        """In a clipped window, only the strongest ACKs are surely not products of the others."""
        found = {i: m.snr_db for i, m in verdict.measurements.items() if m.statistic > m.threshold}
        top_db = max(found.values(), default=0.0)
        self._ceiling.clipped(top_db)
        return {i for i, snr_db in found.items() if snr_db > max(top_db - 8, FLOOR_DB)}

    def _hear(self, name: str, natural_db: float) -> None:
        self._unheard[name] = 0
        if name in self._natural_db:
            self._natural_db[name].add(natural_db)
        else:
            self._natural_db[name] = Estimate(natural_db, _GATE_DB, _TRACKING_GAIN)

    def _steer(self) -> None:
        """A node that has gone unheard is searched for instead, and holds no other down."""
        present = {
            name: natural.value
            for name, natural in self._natural_db.items()
            if self._unheard[name] < _PATIENCE_ROUNDS
        }
        weakest_db = min(present.values(), default=0.0)
        deadband_db = _EQUAL_DEADBAND_DB if self._equal else _DEADBAND_DB
        for name, natural_db in present.items():
            target_db = max(weakest_db, 0) if self._equal else max(natural_db, FLOOR_DB)
            wanted = min(target_db, self._ceiling.snr_db) - natural_db
            wanted = min(max(wanted, MIN_LEVEL_DB), self._headroom[name])
            if abs(wanted - self.levels[name]) >= deadband_db:
                self.levels[name] = round(wanted)

    def _miss(self, name: str) -> None:
        """A node that stays unheard may have faded, or been turned down too far."""
        self._unheard[name] += 1
        natural = self._natural_db.get(name)
        if natural and natural.readings == 1 and self._unheard[name] == _DISPROVING_MISSES:
            del self._natural_db[name]
            self.levels[name] = max(self.levels[name], self.first_levels[name])
        elif self._unheard[name] % _PATIENCE_ROUNDS == 0:
            self.levels[name] = min(self.levels[name] + _STEP_DB, self._headroom[name])
