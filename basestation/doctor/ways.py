"""Measure both directions of each link, from a trial's rounds."""

from collections import defaultdict
from statistics import median

from basestation.doctor.margins import Way
from basestation.lab.lab import Lab
from basestation.models import TrialRequest
from testbed.dsp.kernels import decibels
from testbed.rounds.live import LiveRound
from testbed.rounds.plan import make_plan
from testbed.trial.run import TrialRun

_PROBE_ROUNDS, _PROBE_ACK_SYMBOLS = 8, 2048
"""Enough for power control to come down from clipping, and to read an ACK at -18 dB."""


class Ways:
    """Gathers what the rounds show, and gives the medians."""

    def __init__(self) -> None:
        self._up: dict[str, list[Way]] = defaultdict(list)
        self._down: dict[str, list[Way]] = defaultdict(list)

    def add(self, live: LiveRound) -> None:
        """Take in a scored round. What power control has done to an ACK is taken off again."""
        noise = live.window.noise_power if live.window else None
        for name, told in zip(live.names, live.frame.receivers, strict=True):
            if noise and (reading := live.result.nodes.get(name)):
                snr_db = reading.snr_db - told.level_db
                self._up[name].append(Way(snr_db, snr_db + decibels(noise)))
        for name, account in live.accounts.items():
            if account.snr_db is not None and account.level_db is not None:
                self._down[name].append(Way(account.snr_db, account.level_db))

    def of(self, name: str) -> tuple[Way | None, Way | None]:
        """Up, and down."""
        return _typical(self._up[name]), _typical(self._down[name])


def probe(lab: Lab, name: str) -> tuple[Way | None, Way | None]:
    """For a link that a trial could not measure: that node alone, in the surest way there is."""
    request = TrialRequest(
        frames=_PROBE_ROUNDS,
        payload_bytes=0,
        receivers=[name],
        frame_code="robust",
        ack_symbols=_PROBE_ACK_SYMBOLS,
        pipeline=False,
        seed=0,
    )
    plan, ways = make_plan(request, lab.config), Ways()
    TrialRun(lab, plan, plan.new_trial(lab.config, lab.abilities), ways.add).run()
    return ways.of(name)


def _typical(ways: list[Way]) -> Way | None:
    if not ways:
        return None
    return Way(median(way.snr_db for way in ways), median(way.level_dbfs for way in ways))
