"""A link's margin in each direction, and what to set where it is too weak or clips.

Advice turns to the node's own gains first, since those leave every other link as it is.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from basestation.doctor.end import End, Step
from testbed.config.lab import BASESTATION, LabConfig
from testbed.config.radio.gains import GainRanges
from testbed.link.coding import CODINGS

LEAST_MARGIN_DB, _WANTED_MARGIN_DB = 2.0, 10.0
_ACK_NEEDS_DB = 17.5
"""Eack/N0 at which under 1 % of ACKs are missed, with the collision code as with a Walsh code."""
_CLIPS_DBFS, _WANTED_DBFS = -4.0, -20.0
"""A burst's peaks lie 4 dB over its power. The level that is wanted leaves room for a collision."""
_BLIND_STEP_DB = 20.0
"""The gain to add when nothing at all was heard."""


@dataclass(frozen=True)
class Way:
    """One direction of a link at the stated gains. The level is against full scale."""

    snr_db: float
    level_dbfs: float


class Margins:
    """Of one node. Either way may be None, if nothing was heard there.

    If the lab is not `physical`, a link follows the gains only where it has a path loss.
    `reported` has the gain ranges that boards have given, by radio.
    """

    def __init__(
        self,
        config: LabConfig,
        name: str,
        up: Way | None,
        down: Way | None,
        ack_symbols: int,
        physical: bool,
        reported: Mapping[str, GainRanges | None] = {},
    ) -> None:
        self._config, self._name, self._up, self._down = config, name, up, down
        self._node = End(name, config.nodes[name].radio, config.air, reported.get(name))
        self._station = End(
            "the basestation", config.basestation.radio, config.air, reported.get(BASESTATION)
        )
        self._follows_gains = physical or config.impairments(name).path_loss_db is not None
        self.up_db = up.snr_db + 10 * math.log10(ack_symbols) - _ACK_NEEDS_DB if up else None
        self.down_db = down.snr_db - CODINGS[config.air.frame_code].needs_db if down else None

    def advice(self, loses_acks: bool) -> list[str]:
        """Sentences, or none for a good link.

        One that `loses_acks` needs the wanted margin, unless a way under the least explains that.
        """
        margins_db = (each for each in (self.up_db, self.down_db) if each is not None)
        is_unexplained = loses_acks and all(each >= LEAST_MARGIN_DB for each in margins_db)
        least_db, said = _WANTED_MARGIN_DB if is_unexplained else LEAST_MARGIN_DB, []
        if self._down and self._down.level_dbfs > _CLIPS_DBFS:
            said.append(f"The frames clip its input: {self._lower_down(self._down)}.")
        elif self.down_db is not None and self.down_db < least_db:
            said.append(f"The frames are too weak: {self._raise_down(self.down_db)}.")
        if self._up and self._up.level_dbfs > _CLIPS_DBFS:
            said.append(f"Its ACKs clip the basestation: {self._lower_up(self._up)}.")
        elif self.up_db is not None and self.up_db < least_db:
            said.append(f"Its ACKs are too weak: {self._raise_up(self.up_db)}.")
        return said

    def limit_advice(self) -> list[str]:
        """Power control and sweeps count on every gain up to the node's `max_tx_gain_db`."""
        settings, most_db = self._node.settings, self._node.ranges.tx_db[1]
        if settings.is_real and settings.headroom_db > max(most_db - self._node.tx_db, 0):
            return [f"Its TX gain ends at {most_db:g}: lower its max_tx_gain_db to that."]
        return []

    def advice_if_deaf(self) -> str:
        """For a node that has heard nothing, so that there is no margin to go by."""
        said = "It does not hear the frames, not even robust ones. Check its antenna and cable"
        if not self._follows_gains:
            return f"{said}, or {self._change_snr(_BLIND_STEP_DB)}, and run again."
        steps = self._node.change_rx(_BLIND_STEP_DB), self._station.change_tx(_BLIND_STEP_DB)
        words = next((step.words for step in steps if step.words), None)
        return f"{said}, or {words}, and run again." if words else f"{said}, or move it closer."

    def _raise_up(self, margin_db: float) -> str:
        otherwise = "use a longer --ack-symbols, or move it closer"
        return self._steps(_WANTED_MARGIN_DB - margin_db, [self._node.change_tx], otherwise)

    def _raise_down(self, margin_db: float) -> str:
        node = self._node
        knobs = [node.raise_rx_for_snr, self._station.change_tx]
        otherwise = "use a stronger --frame-code, or move it closer"
        said = self._steps(_WANTED_MARGIN_DB - margin_db, knobs, otherwise)
        snr_db = margin_db + CODINGS[self._config.air.frame_code].needs_db
        enough = (
            name
            for name, coding in CODINGS.items()
            if snr_db - coding.needs_db >= LEAST_MARGIN_DB > margin_db
        )
        if name := next(enough, None):
            said += f", or use --frame-code {name}"
        if self._follows_gains and not node.budget.is_known and node.rx_room_db > 0:
            said += (
                f". More rx_gain_db on {node.who}, up to {node.ranges.rx_db[1]:g}, may serve "
                f"instead, but we lack the {node.ranges.model}'s figures to say how much"
            )
        return said

    def _lower_up(self, up: Way) -> str:
        return self._steps(
            _WANTED_DBFS - up.level_dbfs, [self._node.change_tx], "add an attenuator"
        )

    def _lower_down(self, down: Way) -> str:
        """A clipped level reads low. The path back is the same, and gives the true one."""
        node, station, level_dbfs = self._node, self._station, down.level_dbfs
        unknown = [end.ranges.model for end in (node, station) if not end.budget.is_known]
        if self._up and self._follows_gains and not unknown:
            sent_db = station.budget.sent_dbm(station.tx_db) - node.budget.sent_dbm(node.tx_db)
            gained_db = node.rx_db - station.rx_db
            level_dbfs = max(level_dbfs, self._up.level_dbfs + sent_db + gained_db)
        said = self._steps(_WANTED_DBFS - level_dbfs, [node.change_rx], "add an attenuator")
        if self._follows_gains and unknown:
            said += f". It may take more: we lack the {unknown[0]}'s figures to say how much"
        return said

    def _change_snr(self, wanted_db: float) -> str:
        verb = "raise" if wanted_db > 0 else "lower"
        return f"{verb} {self._name}'s sim.snr_db by {math.ceil(abs(wanted_db))}"

    def _steps(
        self, wanted_db: float, knobs: Sequence[Callable[[float], Step]], otherwise: str
    ) -> str:
        """How to get that change from those gains in turn, and the rest `otherwise`."""
        if not self._follows_gains:
            return self._change_snr(wanted_db)
        said = []
        for knob in knobs:
            step = knob(wanted_db)
            if step.words:
                said.append(step.words)
            if abs(step.brings_db) >= abs(wanted_db):
                return ", and ".join(said)
            wanted_db -= step.brings_db
        if abs(wanted_db) >= 1:
            said.append(f"for {abs(wanted_db):.0f} dB that the gains cannot give, {otherwise}")
        return ", and ".join(said)
