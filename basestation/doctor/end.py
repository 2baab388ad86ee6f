"""One end of a link: how far its gains can move, and the words that ask for it."""

import math
from dataclasses import dataclass

from testbed.config.air import AirConfig
from testbed.config.radio.common import RadioSettings
from testbed.config.radio.gains import GainRanges

_WORTH_IT_DB = 0.5
"""RX gain is raised for as long as each dB of it brings this much SNR."""


@dataclass(frozen=True)
class Step:
    """A change of one gain, and what it does to the link. With no change there are no words."""

    words: str
    brings_db: float


class End:
    """The radio at one end of a link. What its board has `reported` holds over its settings."""

    def __init__(
        self, who: str, settings: RadioSettings, air: AirConfig, reported: GainRanges | None
    ) -> None:
        self.who, self.settings, self._air = who, settings, air
        self.ranges = reported or settings.expected_ranges(air)
        self.budget = settings.budget_of(self.ranges.model)
        self.tx_db = settings.stated_tx_db
        self.rx_db = settings.rx_db_within(self.ranges.rx_db)
        self.rx_room_db = math.floor(self.ranges.rx_db[1] - self.rx_db)
        """How many whole dB its RX gain can rise by."""

    def change_tx(self, wanted_db: float) -> Step:
        """As far as its range allows, and more gain gives more power."""
        least_db, most_db = self.ranges.tx_db
        by = _whole_db(wanted_db, self.tx_db, least_db, min(most_db, self.budget.saturates_at_db))
        words = self._words("tx_gain_db", self.tx_db, by)
        if self.settings.max_tx_gain_db is not None and by > self.settings.headroom_db:
            words += " (and its max_tx_gain_db)"
        return Step(words, by)

    def change_rx(self, wanted_db: float) -> Step:
        """For a change of level, which follows the gain dB for dB."""
        by = _whole_db(wanted_db, self.rx_db, *self.ranges.rx_db)
        return Step(self._words("rx_gain_db", self.rx_db, by), by)

    def raise_rx_for_snr(self, wanted_db: float) -> Step:
        """SNR follows the gain only until thermal noise takes over, which takes a known budget."""
        by = 0

        def brings_db(more_db: int) -> float:
            noise_dbm = self.budget.noise_dbm
            return noise_dbm(self.rx_db, self._air) - noise_dbm(self.rx_db + more_db, self._air)

        while (
            self.budget.is_known
            and by < self.rx_room_db
            and brings_db(by) < wanted_db
            and brings_db(by + 1) - brings_db(by) >= _WORTH_IT_DB
        ):
            by += 1
        return Step(self._words("rx_gain_db", self.rx_db, by), brings_db(by))

    def _words(self, key: str, now_db: float, by: int) -> str:
        verb = "raise" if by > 0 else "lower"
        return f"{verb} {self.who}'s {key} by {abs(by)}, to {now_db + by:g}" if by else ""


def _whole_db(wanted_db: float, now_db: float, least_db: float, most_db: float) -> int:
    """The change of a gain that meets `wanted_db`, or else the most that its range has room for."""
    room_db = most_db - now_db if wanted_db > 0 else now_db - least_db
    size = min(math.ceil(abs(wanted_db)), math.floor(max(room_db, 0)))
    return size if wanted_db > 0 else -size
