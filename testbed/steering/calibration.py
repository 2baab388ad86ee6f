"""Measure each radio's fixed delay over the air, and keep following it."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

from testbed.codes import codebook
from testbed.config.air import AirConfig
from testbed.decoders import JointDecoder
from testbed.decoders.quality import CLIPPING
from testbed.decoders.verdict import Verdict
from testbed.link.frame import MAX_ADVANCE_SYMBOLS, Receiver
from testbed.link.sounding import find_delay
from testbed.link.window import GUARD_SYMBOLS, AckWindow
from testbed.steering.belief import Estimate

SOUNDER = JointDecoder(codebook("walsh", 1, 256))
HOW_MUCH = "`testbed doctor` says by how much."
_SPARE_DB = 2.0
_REACH_S = 2e-3
_TRACKING_GAIN = 0.1
_GATE_SYMBOLS = 0.25
"""Several times what a faint ACK's timing scatters by, and well within the fit's reach."""
_PATIENCE_ROUNDS = 6
"""A node that is missed so often in a row may have been given a wrong delay."""


@dataclass(frozen=True)
class Sounding:
    """One node's ACK, sent alone and uncorrected."""

    delay_symbols: float
    verdict: Verdict

    def complaint(self, name: str, needs_db: float) -> str | None:
        """What the user should know about this link's gains."""
        if self.verdict.reason == CLIPPING:
            return f"{name} clips the basestation. Lower its tx_gain_db. {HOW_MUCH}"
        if (snr_db := self.verdict.measurements[1].snr_db) < needs_db + _SPARE_DB:
            return f"{name} has only {snr_db:.0f} dB of SNR. Raise its tx_gain_db. {HOW_MUCH}"
        return None


class Calibration:
    """`advances` says how many symbols early each node must send. It lacks the unmeasured."""

    def __init__(self, air: AirConfig, names: Sequence[str], needed: bool) -> None:
        reach = min(_REACH_S, air.turnaround / 4) * air.symbol_rate
        self._reach = int(min(reach, MAX_ADVANCE_SYMBOLS - GUARD_SYMBOLS))
        self.guard_symbols = self._reach + GUARD_SYMBOLS
        self.advances = {} if needed else dict.fromkeys(names, 0.0)
        self._delays: dict[str, Estimate[float]] = {}
        self._misses: Counter[str] = Counter()

    def measure(self, name: str, window: AckWindow) -> Sounding | None:
        """Look for that node anywhere in a sounding round's window."""
        if window.fault not in (None, CLIPPING):
            return None
        delay = find_delay(window, SOUNDER.book.symbols(window.cover)[0], self._reach)
        if delay is None:
            return None
        first = window.first_symbol + delay * window.samples_per_symbol
        verdict = SOUNDER.decode(replace(window, first_symbol=first))
        self.advances[name] = delay + verdict.measurements[1].timing_error_symbols
        # A sounding is long, and has the air to itself, so later rounds only nudge it.
        worth = round(1 / _TRACKING_GAIN)
        self._delays[name] = Estimate(self.advances[name], _GATE_SYMBOLS, _TRACKING_GAIN, worth)
        return Sounding(self.advances[name], verdict)

    def track(self, names: Sequence[str], sent: Sequence[Receiver], verdict: Verdict) -> None:
        """Move each advance a little towards what this round showed."""
        for identifier in verdict.acknowledged:
            if delay := self._delays.get(name := names[identifier - 1]):
                error = verdict.measurements[identifier].timing_error_symbols
                delay.add(sent[identifier - 1].advance_symbols + error)
                self.advances[name] = max(-self._reach, min(delay.value, self._reach))
                self._misses[name] = 0

    def lost(self, names: Sequence[str], sent: Sequence[Receiver], verdict: Verdict) -> list[str]:
        """After a round that all had to answer: those who have now been missed too often."""
        lost = []
        for identifier, (name, told) in enumerate(zip(names, sent, strict=True), 1):
            if name in self._delays and not told.mute and identifier not in verdict.acknowledged:
                self._misses[name] += 1
                lost += [name] * (self._misses[name] % _PATIENCE_ROUNDS == 0)
        return lost
