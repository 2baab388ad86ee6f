"""Run the probe on a lab that is up, and gather what was heard."""

import math
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from itertools import combinations, pairwise
from typing import Any

from basestation.doctor.twin.figures import (
    FEWEST_REPLIES,
    Estimate,
    LinkFigures,
    Sighting,
    link_figures,
    random_walk,
)
from basestation.doctor.twin.reply import fit_reply
from basestation.lab.crew import ABSENT
from basestation.lab.lab import Lab
from basestation.models import RoundOptions
from testbed.control.messages import REPLIED
from testbed.dsp.kernels import Floats, Samples
from testbed.errors import TestbedError
from testbed.experiments.probe import REPLY_SYMBOLS, known_symbols
from testbed.link.frame import as_heard
from testbed.rounds.live import LiveRound
from testbed.rounds.plan import make_plan
from testbed.trial.losses import cause_of_loss, explain_cause
from testbed.trial.run import TrialRun

PASSES = 10
"""Each gives two replies a node. Twenty tell the variance of a link's walk to about an eighth."""
_MOST_IN_A_TRIAL = 8
_SHORTEST_BLOCK_S = 1e-3


@dataclass
class Measured:
    """All that a twin is made from."""

    links: dict[str, LinkFigures] = field(default_factory=dict)
    between: dict[tuple[str, str], Estimate] = field(default_factory=dict)
    """The walk of one node's phase against another's, in which the basestation has no part."""
    gaps_s: list[float] = field(default_factory=list)
    """From the end of each window to the start of the frame that waited for it."""
    gaps_with_reports_s: list[float] = field(default_factory=list)
    """The same, where the frame waited for the nodes' reports too."""
    grid_samples: int = 0
    """The longest step of which most times between frames are multiples."""
    lost: dict[str, str] = field(default_factory=dict)
    """For each node of which replies are missing: how many, and why."""


class _ProbeRequest(RoundOptions):
    passes: int

    def built_in(self) -> tuple[str, tuple[Any, ...]]:
        return "doctor/probe", (self.passes,)


def measure(lab: Lab, passes: int = PASSES) -> Measured:
    """Raises TestbedError if the basestation fails, or if no link can be measured."""
    missing = lab.wait_for(list(lab.addresses))
    measured = Measured(lost={n.name: f"it is offline: {n.error or ABSENT}" for n in missing})
    names = [name for name in lab.addresses if name not in measured.lost]
    trials = math.ceil(len(names) / _MOST_IN_A_TRIAL)
    for first in range(trials):
        _take_in(_probe(lab, names[first::trials], passes), lab, measured)
    if not measured.links:
        name, why = next(iter(measured.lost.items()))
        raise TestbedError(f"no link could be measured, so there is no twin. Of {name}, {why}")
    return measured


def _probe(lab: Lab, names: list[str], passes: int) -> list[tuple[LiveRound, Samples]]:
    """Rounds go one at a time, as coherent ones do. Fitting waits, or it would slow them."""
    rounds = []

    def keep(live: LiveRound) -> None:
        assert live.reception
        rounds.append((live, live.reception.symbols(live.decoding)[:REPLY_SYMBOLS]))

    plan = make_plan(_ProbeRequest(passes=passes, receivers=names, pipeline=False), lab.config)
    trial = TrialRun(lab, plan, plan.new_trial(lab.config, lab.abilities), keep).run()
    if trial.error:
        raise TestbedError(f"the links could not be measured, so there is no twin: {trial.error}")
    return rounds


def _take_in(rounds: list[tuple[LiveRound, Samples]], lab: Lab, measured: Measured) -> None:
    air = lab.config.air
    sightings: dict[str, list[Sighting]] = defaultdict(list)
    differences: dict[tuple[str, str], list[Floats]] = defaultdict(list)
    losses: dict[str, Counter[str]] = defaultdict(Counter)
    for live, symbols in rounds:
        phases = []
        for name in live.names:
            if why := _why_spoiled(live, name):
                losses[name][why] += 1
            else:
                sightings[name].append(_sighting(live, name, symbols, air.sample_rate))
                phases.append(sightings[name][-1].fitted.phases_cycles)
        if len(phases) == 2:
            differences[live.names[0], live.names[1]].append(phases[0] - phases[1])
    for name, causes in losses.items():
        count, asked = causes.total(), causes.total() + len(sightings[name])
        measured.lost[name] = f"{count} of {asked} replies were lost: {causes.most_common(1)[0][0]}"
    for name, seen in sightings.items():
        if len(seen) >= FEWEST_REPLIES:
            measured.links[name] = link_figures(seen, air.symbol_rate)
    for pair, each in differences.items():
        if len(each) >= FEWEST_REPLIES:
            measured.between[pair] = random_walk(each, air.symbol_rate)
    pairs = list(pairwise(live for live, _ in rounds))
    for waited, gaps_s in ((False, measured.gaps_s), (True, measured.gaps_with_reports_s)):
        alike = [(one, after) for one, after in pairs if ("waited" in one.values) == waited]
        # A slot or a sounding lengthens a gap, and the twin will send its own.
        plain = [(one, after) for one, after in alike if not after.follows_upkeep] or alike
        gaps_s += [(after.start - one.capture.stop) / air.sample_rate for one, after in plain]
    starts = [live.start for live, _ in rounds]
    grid = grid_of(starts, air.samples(_SHORTEST_BLOCK_S))
    measured.grid_samples = math.gcd(measured.grid_samples, grid)


def grid_of(starts: list[int], least: int) -> int:
    """The step, of so many samples or more, whose grid has most of them. 1 if none has half.

    A frame that follows a sounding waits for that, and so is off the grid.
    """

    def on_grid(step: int) -> int:
        return max(Counter(start % step for start in starts).values())

    apart = [after - before for before, after in pairwise(starts)]
    steps = {step for pair in combinations(apart, 2) if (step := math.gcd(*pair)) >= least}
    best = max(steps, key=lambda step: (on_grid(step), step), default=1)
    return best if 2 * on_grid(best) > len(starts) else 1


def _why_spoiled(live: LiveRound, name: str) -> str | None:
    """A reply is used only if both ends vouch for it."""
    result, account = live.result, live.accounts.get(name)
    if not (name in result.acknowledged and account and account.action == REPLIED):
        return explain_cause(cause_of_loss(result, name))
    if live.capture.fault:
        return explain_cause(live.capture.fault.value)
    return None


def _sighting(live: LiveRound, name: str, symbols: Samples, sample_rate_hz: float) -> Sighting:
    place, account = live.names.index(name), live.accounts[name]
    told = as_heard(live.frame.receivers[place])
    assert account.snr_db is not None
    assert account.cfo_hz is not None
    return Sighting(
        fitted=fit_reply(symbols, known_symbols(place + 1)),
        at_s=live.capture.start / sample_rate_hz,
        level_db=told.level_db,
        advance_symbols=told.advance_symbols,
        frame_symbols=live.frame_symbols,
        frame_snr_db=account.snr_db,
        cfo_hz=account.cfo_hz,
    )
