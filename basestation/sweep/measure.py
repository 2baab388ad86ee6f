"""Measure one chunk of rounds at one point. Its result depends on the seed alone."""

import math
import zlib
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from basestation.lab.lab import Lab
from basestation.models import TrialRequest
from basestation.sweep.grid import Point, Sweep
from basestation.sweep.site import RunTrial, run_on
from testbed.config.air import AirConfig
from testbed.config.lab import LabConfig
from testbed.errors import TestbedError, blame
from testbed.plugins import identity, imports
from testbed.plugins.sources import Import
from testbed.study.counts import REPLY_PROBABILITY, Counts
from testbed.study.rates import error_rates

_FRAME_SNR_DB = 25.0
"""Frames must still get through when the ACKs are far weaker than any frame could be."""


def chunk_rounds(sweep: Sweep, number: int) -> int:
    """The length of that chunk, or 0 past the last."""
    size = 250 if sweep.runs_trials else 100
    return max(0, min(size, sweep.rounds - number * size))


def _seed(sweep: Sweep, point: Point, number: int) -> int:
    """Decoders are compared on the very same collisions.

    Who replies is left out of the text at its default, so that published seeds still repeat.
    """
    share = None if point.reply_probability == REPLY_PROBABILITY else point.reply_probability
    text = repr(replace(point, decoder="", reply_probability=share))
    place = zlib.crc32(text.replace(" active=None, reply_probability=None,", "").encode())
    return int(np.random.SeedSequence([sweep.seed, place, number]).generate_state(1)[0])


def simulate_with(
    code: str, users_code: tuple[Import, ...], sweep: Sweep, point: Point, number: int
) -> Counts:
    """On a worker, which may have joined after the sweep began, or after an edit."""
    if identity.whole_code() != code:
        raise TestbedError(
            f"a worker runs other code ({identity.whole_code()}) than this sweep ({code}). "
            "Give both the same, and run the sweep again."
        )
    imports.adopt(users_code)
    return simulate(sweep, point, number)


def simulate(sweep: Sweep, point: Point, number: int) -> Counts:
    """On the fast path, or else on a whole simulated lab."""
    if not sweep.runs_trials:
        return _windows(sweep, point, number)
    lower_db = min(0, math.floor(point.snr_db + point.tx_gain_db - _FRAME_SNR_DB))
    with Lab(
        _lab(sweep.air or AirConfig(), point, point.tx_gain_db - lower_db), share_processes=True
    ) as lab:
        return run_trial(
            partial(run_on, lab), list(lab.config.nodes), sweep, point, number, lower_db
        )


def _windows(sweep: Sweep, point: Point, number: int) -> Counts:
    with blame(f"the {point.decoder} decoder"):
        (found,) = error_rates(
            point.book(),
            point.make_decoder(sweep.false_ack_probability),
            point.snr_db + point.tx_gain_db,
            chunk_rounds(sweep, number),
            _seed(sweep, point, number),
            phases=point.phases,
            power_spread_db=point.power_spread_db,
            timing_error=point.timing_error,
            air=sweep.air,
            active=point.active,
            reply_probability=point.reply_probability,
        )
    return Counts(
        rounds=found.rounds,
        round_errors=found.round_errors,
        replies=found.replies,
        missed_acks=found.missed_acks,
        silences=found.silences,
        false_acks=found.false_acks,
        snr_sum_db=(found.measured_snr_db or 0) * (found.delivered + found.false_acks),
        uncertain_rounds=found.uncertain_rounds or 0,
    )


def _lab(air: AirConfig, point: Point, boost_db: float) -> LabConfig:
    common: dict[str, Any] = {"ppm_range": point.ppm, "allan_deviation": point.allan_deviation}
    jitter_s = point.timing_error / air.symbol_rate
    nodes = {
        f"n{index}": {"sim": {"snr_db": snr_db + boost_db, "timing_jitter": jitter_s}}
        for index, snr_db in enumerate(point.node_snrs_db().tolist(), 1)
    }
    settings = air.model_dump() | {"turnaround": point.turnaround or air.turnaround}
    return LabConfig.model_validate({"air": settings, "sim": common, "nodes": nodes})


def run_trial(
    run: RunTrial, names: list[str], sweep: Sweep, point: Point, number: int, level_db: int
) -> Counts:
    """On a lab that is up, real or not. Power control is off, so that levels stay as swept.

    So is the veto, as on the fast path: a sweep measures the decoder itself.
    """
    active, reply_probability = point.activity()
    request = TrialRequest(
        frames=chunk_rounds(sweep, number),
        seed=_seed(sweep, point, number),
        receivers=names[: point.receivers],
        code=point.code,
        decoder=point.decoder,
        ack_symbols=point.ack_symbols,
        false_ack_probability=sweep.false_ack_probability,
        coherent=point.phases == "aligned",
        veto=False,
        power_control=False,
        level_db=level_db,
        reply_probability=1.0 if reply_probability is None else reply_probability,
        active=active,
        save=False,
    )
    trial = run(request)
    summary, nodes = trial.summary, trial.nodes.values()
    if trial.state == "cancelled":
        raise TestbedError("its trial was cancelled. Run the same command to resume the sweep.")
    if trial.state != "done":
        raise TestbedError(f"a trial failed: {trial.error} Run the sweep again to resume it.")
    replies = sum(node.replied for node in nodes)
    return Counts(
        rounds=summary.frames,
        round_errors=summary.frames - summary.exact,
        uncertain_rounds=summary.uncertain,
        unsent_acks=(summary.due or 0) - replies,
        replies=(summary.delivered or 0) + summary.missed_acks,
        missed_acks=summary.missed_acks,
        silences=sum(summary.frames - node.unknown for node in nodes) - replies,
        false_acks=summary.false_acks,
        snr_sum_db=sum((node.snr_db or 0) * node.acknowledged for node in nodes),
    )
