"""Each USRP family, through the real libuhd."""

import re
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, nullcontext

import numpy as np
import pytest

from basestation.lab.bench import Bench
from testbed.config.lab import Mode
from testbed.config.radio.uhd import UhdSettings
from testbed.errors import RadioError
from testbed.radio.backends import open_board
from testbed.radio.pump import ThreadedPump
from testbed.radio.uhd import setup, transport
from testbed.radio.uhd.mixer import BurstPhase
from testbed.runtime.child import Child
from tests.support.labs import board_lab, configure
from tests.support.usrps import models, usrp
from tests.testbed.radio import test_contract
from tests.testbed.radio.rig import PROBE, emulated
from tests.testbed.radio.test_boards import reopen

pytestmark = pytest.mark.uhd
slow = pytest.mark.slow

CONTRACT = [check for name, check in vars(test_contract).items() if name.startswith("test_")]
CLOSING = test_contract.test_closing_twice_is_harmless
AT_DEFAULTS = {
    "b210": ("B210", 16e6, "TX/RX", "RX2"),
    "n210": ("N210r4", 100e6, "TX/RX", "RX2"),
    "x310": ("X310", 200e6, "TX/RX", "RX2"),
    "n310": ("n310", 125e6, "TX/RX", "RX2"),
    "n320": ("n320", 200e6, "TX/RX", "RX2"),
    "x410": ("x410", 250e6, "TX/RX0", "RX1"),
}
HEARD_DB = 20
"""For the probe's correlation peak, which stays under 0 dB on noise alone."""


@pytest.mark.parametrize("model", models())
def test_it_opens_at_its_defaults_and_keeps_the_contract(model):
    with emulated(usrp(model)) as rig:
        details = rig.radio.details()
        shown = [details[key] for key in ("master_clock_rate", "tx_antenna", "rx_antenna")]
        assert (details["model"].split()[0], *shown) == AT_DEFAULTS[model]
        assert details["rx_rate"] == details["tx_rate"] == 1e6
        for check in sorted(CONTRACT, key=lambda check: check is CLOSING):
            check(rig)


@pytest.mark.parametrize("model", models(quick=()))
@pytest.mark.parametrize("rate_hz", [250e3, 500e3])
def test_every_model_makes_the_other_usual_rates(model, rate_hz):
    with emulated(usrp(model), sample_rate=rate_hz) as rig:
        assert rig.radio.details()["tx_rate"] == rate_hz
        assert rig.echo()[1] > HEARD_DB


@pytest.mark.parametrize(
    ("radio", "asked_hz", "nearest", "clock_hz"),
    [
        (usrp("n210"), 100e3, "200 kS/s", 100e6),
        (usrp("x310"), 1.9e6, "1.92 MS/s", 184.32e6),
        (usrp("x410", master_clock_rate=245.76e6), 1e6, "983.04 kS/s", 245.76e6),
        pytest.param(usrp("n310"), 2e6, "1.953125 MS/s", 125e6, marks=slow),
    ],
)
def test_the_nearest_rate_is_named_and_works(radio, asked_hz, nearest, clock_hz):
    says = f"Set it to {re.escape(nearest)}, the nearest that works"
    with pytest.raises(RadioError, match=says), emulated(radio, sample_rate=asked_hz):
        pass
    with emulated(radio, sample_rate=nearest) as rig:
        assert rig.radio.details()["master_clock_rate"] == clock_hz
        assert np.ptp([rig.echo(wait=wait)[0] for wait in (0, 777)]) < 0.2


@pytest.mark.parametrize(("model", "clock"), [("b210", "20e6"), ("x410", "250e6")])
def test_a_clock_in_args_is_kept(model, clock):
    radio = usrp(model)
    with emulated(radio | {"args": f"{radio['args']}, master_clock_rate = {clock}"}) as rig:
        assert rig.radio.details()["master_clock_rate"] == float(clock)


@pytest.mark.parametrize(
    ("radio", "says"),
    [
        (usrp("n210", channel=1), "no channel 1.*below 1"),
        (usrp("x410", tx_antenna="RX1"), "tx_antenna to one of TX/RX0, CAL_LOOPBACK"),
        (usrp("x310", master_clock_rate=100e6), "takes a master_clock_rate of 100000000"),
        (usrp("n210", master_clock_rate=50e6), "made master_clock_rate 50000000 into 100000000"),
        (usrp("x310", tx_gain_db=40), "made tx_gain_db 40 into 31.5"),
    ],
)
def test_what_a_model_lacks_is_named(radio, says):
    with pytest.raises(RadioError, match=says), emulated(radio):
        pass


def test_a_clone_is_told_to_load_its_own_fpga_image_and_opens_with_it():
    with emulated(usrp("b210")) as rig:
        clone = f"{rig.board.address},clone=1"
        with pytest.raises(RadioError, match=r"fx3 is in state 5.*maker's image.*fpga=PATH"):
            reopen(rig, args=clone)
        reopen(rig, args=UhdSettings(args=f"{clone},fpga=/opt/clone.bin").args).close()


def test_an_fpga_image_that_cannot_divide_is_named():
    with emulated(usrp("x410")) as rig, pytest.raises(RadioError, match="DDC"):
        reopen(rig, args=rig.board.address.replace("cic=255", "cic=0"))


@pytest.mark.parametrize(
    ("radio", "bare"),
    [
        (usrp("b210", channel=1), {"channel": 0}),
        (usrp("x310", channel=1, tx_antenna="cal"), {"tx_antenna": None}),
        (usrp("x410", channel=3, rx_antenna="TX/RX"), {"rx_antenna": "RX1"}),
    ],
)
def test_only_the_stated_channel_and_ports_reach_the_air(radio, bare):
    with emulated(radio | {"max_tx_gain_db": 26}) as rig:
        stated_db = rig.echo()[1]
        assert stated_db > HEARD_DB
        assert rig.echo(6)[1] - stated_db == pytest.approx(6, abs=0.3)
        with closing(reopen(rig, **bare)) as rig.radio:
            rig.now = 0
            rig.listen(0, 1)
            start = rig.radio.earliest()
            rig.radio.send(start, PROBE)
            assert abs(np.correlate(rig.listen(start, 3000), PROBE)).max() < 1


def phase_spread_rad(rig):
    """How far the phase at which a board hears itself strays, over 0.3 s of scattered bursts."""
    peaks = []
    for wait in (0, 1, 777, 4001, 12_345, 250_013):
        start = rig.radio.earliest() + wait
        rig.radio.send(start, PROBE)
        match = np.correlate(rig.listen(start, 3000), PROBE)
        peaks.append(match[np.argmax(abs(match))])
    return abs(np.angle(np.array(peaks) / peaks[0])).max()


@pytest.mark.parametrize(
    "radio",
    [
        pytest.param(usrp("x310"), id="x310"),
        pytest.param(usrp("b210", lo_offset=1.3e6), id="b210"),
        pytest.param(usrp("n210"), id="n210", marks=slow),
        pytest.param(usrp("x410", lo_offset=-2.71e6), id="x410", marks=slow),
    ],
)
def test_phase_holds_from_burst_to_burst_only_by_the_rotation(radio, monkeypatch):
    """The synthesiser's jitter is 1 degree, or 0.017 rad, each way."""
    with emulated(radio, {"allan_deviation": 0, "clock_origin": 1e6}) as rig:
        assert phase_spread_rad(rig) < 0.05
        monkeypatch.setattr(BurstPhase, "rotation", lambda *_: 1)
        assert phase_spread_rad(rig) > 1


@pytest.mark.parametrize(("limit", "queue_s"), [("212992\n", 0.053248), ("50000000\n", 0.625)])
def test_over_ethernet_the_queue_is_the_socket_buffer(limit, queue_s, tmp_path, monkeypatch):
    monkeypatch.setattr(transport, "SOCKET_LIMIT", tmp_path / "rmem_max")
    transport.SOCKET_LIMIT.write_text(limit)
    with emulated(usrp("x310")) as rig:
        assert rig.radio.details()["headroom"]["queue_s"] == queue_s


@pytest.mark.parametrize("take_turns", [True, pytest.param(False, marks=slow)])
def test_b2xx_that_start_together_all_open_only_by_taking_turns(take_turns):
    """Each is in a streaming process, as in a lab."""
    open_time = 0.5 if take_turns else 5
    data = board_lab(usrp("b210"), [usrp("b210")] * 2) | {"sim": {"open_time": open_time}}
    config = configure(data, Mode.REAL_TIME)
    with Bench(config, Mode.REAL_TIME) as bench, ExitStack() as stack, ThreadPoolExecutor() as pool:

        def start(name):
            if take_turns:
                return bench.open(name)
            return Child("streaming", open_out_of_turn, bench.settings[name], config.air)

        openings = [pool.submit(start, name) for name in bench.settings]
        errors = [str(opening.exception()) for opening in openings if opening.exception()]
        for opening in openings:
            if not opening.exception():
                stack.callback(opening.result().close)
    assert bool(errors) != take_turns
    assert all("another search has claimed them" in error for error in errors)


def open_out_of_turn(settings, air):
    setup.take_turn = nullcontext
    return open_board(settings, air, ThreadedPump())


def test_a_burst_goes_out_on_time_whether_or_not_it_waits_for_others():
    """From 70 ms ahead, nothing wakes the transmitting thread for it."""
    with emulated(usrp("b210")) as rig:
        usual_lag, _ = rig.echo()
        for ahead_s in (0.005, 0.069, 0.071, 0.3):
            lag, level_db = rig.echo(wait=rig.air.samples(ahead_s))
            assert level_db > HEARD_DB
            assert lag == pytest.approx(usual_lag, abs=0.5)
        assert rig.radio.faults() == []
