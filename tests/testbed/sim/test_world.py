"""Each impairment is there by default, at its documented size."""

import numpy as np
import pytest

from testbed.config.sim import SimConfig
from testbed.scene import build_scene
from testbed.sim.channel import Channel
from testbed.sim.frontend import NOISE_RMS
from testbed.sim.oscillator import Oscillator
from testbed.sim.paths import draw_paths
from testbed.sim.world import Tuning, World
from tests.support.labs import configure, sim_lab

pytestmark = pytest.mark.numpy1
TUNING = Tuning(1e6)
COUNT = 40_000
TIME = np.arange(COUNT)


def world(first=None, seed=1, **sections):
    lab = sim_lab([first or {}, {}], basestation={"sim": {"ppm": 0}}, **sections)
    return World(build_scene(configure(lab)), seed)


def hear(scene, sender, receiver, samples, start=0):
    scene.transmit(sender, TUNING, start, samples.astype(np.complex64), 0)
    return scene.receive(receiver, TUNING, start + 100, len(samples) - 200, {})


def strongest_hz(samples):
    return np.fft.fftfreq(1 << 22, 1e-6)[
        np.argmax(abs(np.fft.fft(samples - samples.mean(), 1 << 22)))
    ]


def level_at(samples, hz):
    return abs(np.mean(samples * np.exp(-2j * np.pi * hz / 1e6 * np.arange(len(samples)))))


def test_idle_air_is_12_bit_noise_with_dc_at_its_level():
    samples = world().receive("n1", TUNING, 0, COUNT, {})
    assert (samples * 2048 == np.round(samples * 2048)).all()
    assert samples.std() == pytest.approx(NOISE_RMS, rel=0.03)
    assert abs(samples.mean()) == pytest.approx(NOISE_RMS, rel=0.03)
    assert np.mean((samples - samples.mean()).real ** 4) / samples.real.var() ** 2 == pytest.approx(
        3, abs=0.1
    )


@pytest.mark.parametrize(
    ("sender", "receiver", "sign"), [("basestation", "n1", -1), ("n1", "basestation", 1)]
)
def test_snr_carrier_offset_and_iq_image_in_both_directions(sender, receiver, sign):
    flat = world({"ppm": 20, "snr_db": 40}, sim={"filter_db": -100})
    heard = hear(flat, sender, receiver, 0.5 * np.ones(COUNT))
    hz = strongest_hz(heard)
    assert hz == pytest.approx(sign * 18_300, abs=2)
    assert 20 * np.log10(2 * level_at(heard, hz) / NOISE_RMS) == pytest.approx(40, abs=0.2)
    # 0.1 dB and 0.5 degrees leave an image 42.8 dB down.
    assert 20 * np.log10(level_at(heard, -hz) / level_at(heard, hz)) == pytest.approx(-42.8, abs=1)


def test_the_sample_clock_runs_with_the_carrier():
    scene, pulse = world({"ppm": 25, "snr_db": 60}), np.zeros(1000)
    pulse[500] = 0.5
    assert np.argmax(abs(hear(scene, "basestation", "n1", pulse, start=2_000_000))) == 400 + 50


def test_a_strong_signal_clips():
    heard = hear(world({"snr_db": 75}), "n1", "basestation", 0.5 * np.ones(COUNT))
    assert (heard.real.min(), heard.real.max()) == (-1, 2047 / 2048)


def test_every_transmitter_reaches_every_receiver():
    scene = world({"ppm": 0}, sim={"ppm": 0})
    for name, hz in (("n1", 50e3), ("basestation", -80e3)):
        tone = (0.5 * np.exp(2j * np.pi * hz / 1e6 * TIME)).astype(np.complex64)
        scene.transmit(name, TUNING, 0, tone, 0)
    for receiver in ("basestation", "n1", "n2"):
        heard = scene.receive(receiver, TUNING, 100, 5000, {})
        assert min(level_at(heard, 50e3), level_at(heard, -80e3)) > 4 * NOISE_RMS


def test_distance_and_echo_shape_the_response():
    tones = 0.25 * (np.exp(0.2j * np.pi * TIME) + np.exp(-0.2j * np.pi * TIME))
    ratios = []
    for echo_db in (-100, -15):
        heard = hear(
            world({"ppm": 0, "snr_db": 50, "distance": 150, "echo_db": echo_db}),
            "n1",
            "basestation",
            tones,
        )
        up, down = (
            np.mean(heard * np.exp(sign * 0.2j * np.pi * TIME[100:-100])) for sign in (-1, 1)
        )
        ratios.append(up / down)
    assert np.angle(ratios[0]) == pytest.approx(-2 * np.pi * 200e3 * 150 / 3e8, abs=0.03)
    assert 0.003 < abs(ratios[1] / ratios[0] - 1) < 0.06


def test_frame_loss_fades_whole_broadcasts():
    scene = world({"frame_loss": 0.3})
    burst = np.full(50, 0.5, np.complex64)
    faded = [
        scene.transmit("basestation", Tuning(1e6), 100 * n, burst, 0).faded for n in range(1000)
    ]
    assert set(faded) == {frozenset(), frozenset({"n1"})}
    assert sum(map(len, faded)) == pytest.approx(300, abs=3 * np.sqrt(210))


def test_slow_fading_moves_the_level_about_its_mean():
    scene = world({"doppler": 5, "snr_db": 40})
    levels = [
        abs(hear(scene, "n1", "basestation", 0.5 * np.ones(400), 50_000 * n)).mean()
        for n in range(200)
    ]
    levels_db = 20 * np.log10(2 * np.array(levels) / NOISE_RMS)
    assert 10 * np.log10(np.mean(10 ** (levels_db / 10))) == pytest.approx(40, abs=1)
    assert 2 < levels_db.std() < 5


@pytest.mark.parametrize(("kind", "share"), [("tone", 1), ("bursts", 0.05)])
def test_interference_has_its_level_and_duty(kind, share):
    scene = world(sim={"interference": [{"kind": kind, "inr_db": 36, "offset": 50e3}]})
    levels = abs(scene.receive("basestation", TUNING, 0, 400_000, {})) / NOISE_RMS
    assert np.mean(levels > 16) == pytest.approx(share, rel=0.3)
    assert np.median(levels[levels > 16]) == pytest.approx(10 ** (30 / 20), rel=0.05)


def test_phase_noise_has_its_jitter_and_allan_deviation(rng):
    jitter = Oscillator(SimConfig(ppm=0, allan_deviation=0, drift_ppm_per_second=0), 915e6, rng)
    assert 360 * jitter.carrier(0, 0.2, 200_001, 0).at(200_001).std() == pytest.approx(1, rel=0.03)
    walk = Oscillator(SimConfig(ppm=0, jitter_deg=0, drift_ppm_per_second=0), 915e6, rng)
    error_s = walk.carrier(0, 16, 801, 0).at(801) / 915e6
    assert np.sqrt(np.mean(np.diff(error_s, 2) ** 2) / 2) / 0.02 == pytest.approx(5e-10, rel=0.1)


def test_clocks_are_drawn_within_their_range_and_drift(rng):
    clocks = [Oscillator(SimConfig(), 915e6, rng) for _ in range(300)]
    assert 24 < max(abs(clock.ppm) for clock in clocks) <= 25
    drifts = [abs(clock.clock(2) - 2 * clock.clock(1)) * 1e6 for clock in clocks]
    assert 0.008 < max(drifts) <= 0.01
    assert clocks[0].true_time(clocks[0].clock(5000.0)) == pytest.approx(5000.0, abs=1e-10)


def test_a_link_has_the_filter_response_that_was_measured():
    config = configure(sim_lab([{"distance": 0, "echo_db": -100}]))
    channel = Channel(
        [config.impairments(name) for name in ("basestation", "n1")],
        config.air,
        np.random.default_rng(0),
        snrs_db=[(0, 0), (20, 20)],
    )
    taps = dict(zip(channel.lags.tolist(), channel.taps(0)[1], strict=True))
    by_symbol = [(taps[4 * lag] / taps[0]).real for lag in (-1, 1, 2)]
    assert by_symbol == pytest.approx([0.016, 0.010, -0.006], abs=5e-4)


def spread_s(paths):
    shares = abs(paths.gains) ** 2 / (abs(paths.gains) ** 2).sum(axis=1, keepdims=True)
    delays_s = paths.delays_s - (shares * paths.delays_s).sum(axis=1, keepdims=True)
    return np.sqrt((shares * delays_s**2).sum(axis=1))


def test_indoor_paths_have_the_measured_fades_spread_and_echoes(rng):
    paths = draw_paths(SimConfig(environment="indoor"), 21_000, rng)
    powers = abs(paths.gains) ** 2
    levels_db = 20 * np.log10(abs(paths.gains.sum(axis=1)))
    spreads_db = np.ptp(levels_db.reshape(-1, 7), axis=1)
    assert np.percentile(spreads_db, [50, 90]) == pytest.approx([19, 28], abs=1.5)
    echoes_db = 10 * np.log10(powers.sum(axis=1) / powers.max(axis=1) - 1)
    assert np.median(echoes_db) == pytest.approx(1.5, abs=1)
    assert 8e-9 < np.median(spread_s(paths)) < 14e-9
    stated = [draw_paths(SimConfig(environment="indoor", snr_db=0), 1, rng) for _ in range(4000)]
    fades_db = 20 * np.log10([abs(each.gains.sum()) for each in stated])
    assert np.percentile(fades_db, [10, 1]) == pytest.approx([-10, -20], abs=1.5)


def test_campus_paths_have_etus_delay_spread_and_reach_2_km(rng):
    paths = draw_paths(SimConfig(environment="campus"), 4000, rng)
    assert np.sqrt(np.mean(spread_s(paths) ** 2)) == pytest.approx(0.99e-6, rel=0.1)
    distances_m = paths.delays_s[:, 0] * 299_792_458
    assert (distances_m.min(), distances_m.max()) == pytest.approx((100, 2000), abs=10)
