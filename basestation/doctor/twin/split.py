"""Share out each link's figures between its two radios, as the keys of their `sim` sections."""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from statistics import fmean, median

import numpy as np
from scipy.optimize import nnls

from basestation.doctor.twin.figures import Estimate
from basestation.doctor.twin.listen import Measured
from testbed.config.air import AirConfig
from testbed.config.lab import BASESTATION
from testbed.config.sim import SimConfig
from testbed.dsp.kernels import decibels
from testbed.link.carrier import ALLAN_TAU_S
from testbed.radio.sim import block_samples

_MOST_OVER_RMS_DRIFT = math.sqrt(6)
"""A simulated drift is a sine, whose peak is drawn evenly up to the key: 1/2 of 1/3 in power."""
_MOST_OVER_RMS_TIMING = math.sqrt(3)
"""A simulated burst's timing is drawn evenly within the key."""
_LEAST_DELAY_SYMBOLS = 0.05
"""Filters alone can make a reply seem this early."""
_SHORT_BLOCK_S = 2e-3
"""A twentieth of a board's shortest turnaround. Shorter blocks would only slow a simulation."""


@dataclass
class Split:
    """By radio: its keys in their base units, and those among them that are only a limit."""

    sims: dict[str, dict[str, float]] = field(default_factory=lambda: defaultdict(dict))
    unresolved: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))
    latency_s: float = SimConfig().latency
    """For every radio."""


def split(measured: Measured, air: AirConfig) -> Split:
    """The values may lie beyond their keys' ranges."""
    links, found = measured.links, Split()
    sims = found.sims
    sims[BASESTATION]["ppm"] = 0.0
    for name, link in links.items():
        sims[name]["snr_db"] = link.snr_db
        sims[name]["downlink_gain_db"] = link.downlink_snr_db - link.snr_db
        sims[name]["ppm"] = -1e6 * link.cfo_hz / air.frequency
        sims[name]["timing_jitter"] = _MOST_OVER_RMS_TIMING * link.timing_spread_s
        resolved = {
            "downlink_gain_db": link.is_downlink_resolved,
            "jitter_deg": link.jitter.is_resolved,
            "filter_db": link.filtering.is_resolved,
        }
        found.unresolved[name] += [key for key, is_so in resolved.items() if not is_so]

    for radio, hz_per_s in _drifts({n: each.drift_hz_per_s for n, each in links.items()}).items():
        sims[radio]["drift_ppm_per_second"] = 1e6 * _MOST_OVER_RMS_DRIFT * hz_per_s / air.frequency
    for radio, walk in _walks(
        {n: each.walk for n, each in links.items()}, measured.between
    ).items():
        sims[radio]["allan_deviation"] = math.sqrt(walk.positive / ALLAN_TAU_S) / air.frequency
        found.unresolved[radio] += ["allan_deviation"] * (not walk.is_resolved)

    # Two jitters add as powers, and two filters' errors as amplitudes.
    for radio, power in _halved({n: each.jitter.positive for n, each in links.items()}).items():
        sims[radio]["jitter_deg"] = math.degrees(math.sqrt(power))
    sizes = {name: math.sqrt(link.filtering.positive) for name, link in links.items()}
    for radio, size in _halved(sizes).items():
        sims[radio]["filter_db"] = decibels(size**2)
    slight_s = _LEAST_DELAY_SYMBOLS / air.symbol_rate
    delays_s = {n: each.delay_s * (abs(each.delay_s) > slight_s) for n, each in links.items()}
    for radio, delay_s in _halved(delays_s).items():
        sims[radio]["pipeline_delay"] = delay_s

    # A simulated radio's latency must leave room in the turnaround.
    found.latency_s = max(min(found.latency_s, air.turnaround / 4), 1e-3)
    sims[BASESTATION] |= _pace(measured, air, found.latency_s)
    return found


def _pace(measured: Measured, air: AirConfig, latency_s: float) -> dict[str, float]:
    """A frame waits for the end of a block, on average for half of one, and then for its lead.

    A wait for reports adds whole blocks. Where frames fall on no grid, the blocks are made short.
    """
    longest_s = block_samples(air, air.samples(latency_s)) / air.sample_rate
    block_s = min(max(measured.grid_samples / air.sample_rate, _SHORT_BLOCK_S), longest_s)
    lead_s = median(measured.gaps_s) - block_s / 2
    blocks = median((gap_s - lead_s) // block_s for gap_s in measured.gaps_with_reports_s)
    return {
        "max_block": max(block_s, _SHORT_BLOCK_S),
        "frame_lead": max(lead_s - latency_s, 0.0),
        "report_delay": max(blocks * block_s, 0.0),
    }


def _halved(sums: Mapping[str, float]) -> dict[str, float]:
    """Where only sums can be seen, the basestation is taken to be like the best node."""
    share = max(min(sums.values()), 0.0) / 2
    return {BASESTATION: share} | {name: total - share for name, total in sums.items()}


def _drifts(links: Mapping[str, float]) -> dict[str, float]:
    """Each radio's RMS drift, such that independent draws would part and agree as these do.

    N draws lie about their mean with (N - 1) / N of their variance. That mean has 1 / N of it, and
    the rest of what the links have in common is the basestation's.
    """
    count, mean = len(links), fmean(links.values())
    if count == 1:
        return dict.fromkeys([BASESTATION, *links], abs(mean) / math.sqrt(2))
    variances = {name: (drift - mean) ** 2 * count / (count - 1) for name, drift in links.items()}
    variances[BASESTATION] = max(mean**2 - fmean(variances.values()) / count, 0.0)
    return {radio: math.sqrt(variance) for radio, variance in variances.items()}


def _walks(
    links: Mapping[str, Estimate], between: Mapping[tuple[str, str], Estimate]
) -> dict[str, Estimate]:
    """The three-cornered hat: each two radios' walks add up to the one that is seen between them.

    Those equations are weighted by their errors, and solved with no walk below 0. A radio's error
    is that of the surest one that it is in.
    """
    sums = {(BASESTATION, name): walk for name, walk in links.items()} | dict(between)
    radios = [BASESTATION, *links]
    if between:
        values, errors = np.array(list(sums.values())).T
        members = np.array([[radio in pair for radio in radios] for pair in sums])
        solved = nnls(members / errors[:, None], values / errors)[0].tolist()
        walks = dict(zip(radios, solved, strict=True))
    else:
        walks = _halved({name: walk.value for name, walk in links.items()})
    return {
        radio: Estimate(walk, min(each.error for pair, each in sums.items() if radio in pair))
        for radio, walk in walks.items()
    }
