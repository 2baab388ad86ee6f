"""The fast lab, held to the whole one. A seed gives both the same paths and clocks.

Each criterion is an equivalence test: the 90 % interval of the difference must lie within a bound
(Schuirmann, J. Pharmacokinet. Biopharm. 15(6), 1987). Then an impairment is taken out of the model,
and the interval must lie outside it.
"""

from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import norm, sem, t

import testbed
from basestation.client import local_lab
from basestation.models import SendRequest
from testbed.fast import carriers, links, listening
from testbed.link.coding import CODINGS
from testbed.sim.channel import Channel
from testbed.sim.frontend import FrontEnd
from tests.support import sums
from tests.support.labs import bring_up, run_trial, sim_lab, write_lab

pytestmark = [
    pytest.mark.criterion,
    pytest.mark.slow,
    pytest.mark.parametrize("environment", ["room", "indoor"]),
]


@dataclass
class Difference:
    """The whole lab's figure less the fast one's, and half its interval."""

    mean: float
    margin: float

    @classmethod
    def of_pairs(cls, whole, fast):
        each = np.subtract(whole, fast)
        return cls(each.mean(), t.ppf(0.95, len(each) - 1) * sem(each))

    def __str__(self):
        return f"{self.mean:+.2f} ± {self.margin:.2f}"


def hold(target, unit, bound, compare, removals):
    """`compare` runs the fast lab. A short run is unsure, and fails only by refuting the bound."""
    found = compare()
    target.record(f"whole less fast, within {bound} {unit}", found)
    assert abs(found.mean) + (found.margin if target.full else -found.margin) < bound
    target.record("fails with", ", ".join(remove.__name__ for remove in removals))
    for remove in removals:
        with pytest.MonkeyPatch.context() as patch:
            remove(patch)
            found = compare()
        assert abs(found.mean) - target.full * found.margin > bound


def no_noise(patch):
    def receive(self, signal, _start, count, *_):
        return np.zeros(count, np.complex64) if signal is None else signal * np.float32(self.gain)

    patch.setattr(FrontEnd, "receive", receive)


def no_paths(patch):
    ray = Channel.as_one_ray
    patch.setattr(Channel, "as_one_ray", lambda *given: ray(*given)._replace(gain=1))


def no_wrong_bits(patch):
    patch.setattr(listening, "chance_of_hearing", lambda *_: 1.0)


def no_lost_frames(patch):
    no_wrong_bits(patch)
    patch.setattr(links.Links, "lose_frame", lambda *_: None)


def no_phase_walk(patch):
    make = carriers.Carriers.__init__

    def still(self, *given):
        make(self, *given)
        self._steps *= 0

    patch.setattr(carriers.Carriers, "__init__", still)


SEEDS = (1, 2, 3)
"""With 21 nodes in all, half is always in the middle of one node's own curve."""


class Curve:
    """A share of failures against SNR. `counted` gives a node's failures and its tries."""

    def __init__(self, environment, counted, **settings):
        self.environment, self.counted = environment, counted
        self.settings = settings | {"power_control": False}

    def lab(self, snr_db):
        return sim_lab(7, sim={"environment": self.environment, "snr_db": snr_db})

    def probit(self, trials):
        """The share as a normal quantile, which is nearly straight in dB, and its error."""
        counts = [self.counted(node) for trial in trials for node in trial.nodes.values()]
        failed, tried = np.transpose(counts)
        variance = np.sum(failed * (1 - failed / np.maximum(tried, 1)))
        probit = norm.ppf(np.clip(failed.sum(), 0.5, tried.sum() - 0.5) / tried.sum())
        return probit, np.sqrt(variance) / tried.sum() / norm.pdf(probit)

    def whole(self, snr_db, rounds):
        with bring_up(self.lab(snr_db)) as lab:
            run = partial(run_trial, lab, frames=rounds, **self.settings)
            return self.probit([run(seed=seed)[0] for seed in SEEDS])

    def fast(self, snr_db, rounds):
        run = partial(testbed.simulate, None, lab=self.lab(snr_db), frames=rounds, **self.settings)
        return self.probit([run(seed=seed) for seed in SEEDS])

    def snr_db_for(self, share, low_db, rounds):
        """On the fast lab, within 16 dB above `low_db`."""
        for step_db in 8 / 2.0 ** np.arange(8):
            low_db += step_db * (self.fast(low_db + step_db, rounds)[0] > norm.ppf(share))
        return float(low_db)

    def hold(self, target, share, low_db, rounds, removals):
        """The slope of the fast lab's curve turns a difference into decibels."""
        snr_db = self.snr_db_for(share, low_db, rounds // 3)
        target.record("SNR in dB", f"{snr_db + self.settings.get('level_db', 0):.1f}")
        whole, whole_error = self.whole(snr_db, rounds)
        below, above = (self.fast(snr_db + step_db, rounds)[0] for step_db in (-0.5, 0.5))
        per_db = below - above

        def compare():
            fast, fast_error = self.fast(snr_db, 2 * rounds)
            margin = norm.ppf(0.95) * np.hypot(whole_error, fast_error)
            return Difference((whole - fast) / per_db, margin / per_db)

        hold(target, "dB", 0.5, compare, removals)


def with_paths(environment, removal):
    """A room's one echo moves these figures too little to be missed."""
    return [removal, no_paths] if environment == "indoor" else [removal]


@pytest.mark.parametrize(("share", "short", "full"), [(0.01, 60, 400), (0.5, 15, 90)])
def test_the_snr_at_which_acks_are_missed(environment, share, short, full, target):
    """The nodes reply 30 dB down, so that they still hear the frames."""
    curve = Curve(environment, lambda node: (node.missed_acks, node.replied), level_db=-30)
    curve.hold(target, share, 20, target.size(short, full), with_paths(environment, no_noise))


@pytest.mark.parametrize("frame_code", CODINGS)
def test_the_snr_at_which_half_the_frames_are_lost(environment, frame_code, target):
    curve = Curve(environment, lambda n: (n.due - n.replied, n.due), frame_code=frame_code)
    low_db = CODINGS[frame_code].needs_db - 8
    curve.hold(target, 0.5, low_db, target.size(9, 60), with_paths(environment, no_wrong_bits))


@pytest.mark.parametrize("symbols", [200, 8000])
def test_the_error_of_a_coherent_sum(environment, symbols, target, tmp_path):
    data, seeds = sim_lab(7, sim={"environment": environment}), range(target.size(3, 8))
    options = {"symbols": symbols, "rounds": target.size(10, 40)}
    named = tmp_path / "named.py"
    named.write_text(Path(sums.__file__).read_text() + "testbed.register_experiment('sums')(Sums)")

    def errors_db(trials):
        return 10 * np.log10([trial.summary.values["error"] for trial in trials])

    with local_lab(write_lab(tmp_path, data), imports=named) as client:
        start = partial(client.start, experiment="sums", options=options, coherent=True, save=False)
        whole = errors_db(client.wait(start(seed=seed).id, 600) for seed in seeds)
    target.record("error in dB", f"{whole.mean():.1f}")
    run = partial(testbed.simulate, sums.Sums, options, lab=data, coherent=True)

    def compare():
        return Difference.of_pairs(whole, errors_db(run(seed=seed) for seed in seeds))

    hold(target, "dB", 1, compare, [no_phase_walk])


def test_the_goodput_of_a_send(environment, target):
    """Of 50 kB, to nodes that each lose a frame in ten."""
    data = sim_lab(7, sim={"environment": environment, "frame_loss": 0.1})
    seeds, blocks = range(target.size(2, 6)), target.size(4000, 17000)

    def log_goodputs(trials):
        return 100 * np.log([trial.outcome["goodput_bps"] for trial in trials])

    with bring_up(data) as lab:
        send = partial(run_trial, lab, SendRequest, name="file", content="QUJD" * blocks)
        whole = log_goodputs(send(seed=seed)[0] for seed in seeds)
    target.record("kbit/s", f"{np.exp(whole.mean() / 100) / 1e3:.0f}")
    run = partial(testbed.simulate, "send", {"content": b"ABC" * blocks}, lab=data)

    def compare():
        return Difference.of_pairs(whole, log_goodputs(run(seed=seed) for seed in seeds))

    hold(target, "%", 5, compare, [no_lost_frames])
