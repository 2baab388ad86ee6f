"""The timing engine that gates a Pluto's streams, on each firmware."""

from contextlib import closing, contextmanager

import pytest

from basestation.doctor.examine import _alone
from testbed.errors import RadioError
from testbed.sim.boards.ad9361 import ADC, DAC, TDD, Attributes
from tests.support.labs import PLUTO
from tests.testbed.radio.rig import STAMPED, Rig
from tests.testbed.radio.test_stamped_pluto import bench_with

RUNNING = (TDD, "", "", "enable")
ENABLES = [(TDD, "OUTPUT", f"channel{n}", "enable") for n in range(3)]
POLARITIES = [(TDD, "OUTPUT", f"channel{n}", "polarity") for n in range(3)]


@contextmanager
def board_with(firmware, used, radio=PLUTO):
    with bench_with(radio, {}) as bench:
        board = bench.boards["basestation"]
        board.firmware = firmware
        board.switch_on(used)
        yield bench, board


def latch(write, levels):
    for key, level in zip(POLARITIES, levels, strict=True):
        write(key, level)
    write(RUNNING, "1")
    write(RUNNING, "0")


def check_that_it_hears_itself(bench):
    with closing(bench.open("basestation")) as radio:
        rig = Rig(bench, radio, bench.air.scene.air, "basestation")
        rig.give_slot()
        assert rig.echo()[1] > 20
        assert radio.faults() == []
        return radio.details()


@pytest.mark.parametrize(("firmware", "held"), [("v0.38", [ADC]), ("v0.39", [ADC, DAC])])
def test_a_new_board_runs_on_registers_of_zero_until_the_engine_is_enabled(firmware, held):
    board = Attributes(firmware, two_channels=False, fpga_filters=True)
    assert [board.read(key) for key in POLARITIES] == ["0", "0", "0"]
    assert not board.holds(ADC)
    assert not board.holds(DAC)
    board.write(RUNNING, "1")
    board.write(POLARITIES[1], "1")  # It is ignored while the engine runs.
    board.write(RUNNING, "0")
    assert board.read(POLARITIES[1]) == "0"
    assert [core for core in (ADC, DAC) if board.holds(core)] == held


@pytest.mark.parametrize(
    ("firmware", "radio", "levels"),
    [
        ("v0.38", PLUTO, "010"),
        ("v0.39", PLUTO, "011"),
        ("v0.38_with_timestamping", STAMPED, "010"),
        ("v0.38-4-g1eb4", STAMPED, "010"),
    ],
)
def test_an_engine_left_running_is_rested_at_its_firmwares_levels(firmware, radio, levels):
    with board_with(firmware, used=True, radio=radio) as (bench, board):
        board.write_attribute(RUNNING, "1")
        assert check_that_it_hears_itself(bench)["caution"] is None
        assert "".join(map(board.read_attribute, POLARITIES)) == levels
        assert {board.read_attribute(key) for key in (RUNNING, *ENABLES)} == {"0"}


@pytest.mark.parametrize("latched", ["000", "010"], ids=["both", "transmitter"])
def test_held_streams_are_freed_though_every_register_reads_as_it_should(latched):
    with board_with("v0.39", used=False) as (bench, board):
        latch(board.write_attribute, latched)
        for key, level in zip(POLARITIES, "011", strict=True):
            board.write_attribute(key, level)
        check_that_it_hears_itself(bench)


def test_firmware_without_an_engine_needs_no_caution():
    with board_with("v0.37", used=True) as (bench, board):
        assert b"tdd" not in board.xml
        assert check_that_it_hears_itself(bench)["caution"] is None


@pytest.mark.parametrize("firmware", ["v0.40", "v0.38-dirty"])
def test_an_unknown_engine_is_left_alone_and_replugging_frees_it(firmware):
    with board_with(firmware, used=True) as (bench, board):
        keys = (RUNNING, *ENABLES, *POLARITIES)
        before = list(map(board.read_attribute, keys))
        with pytest.raises(RadioError, match=r"timing engine.*unplug it"):
            bench.open("basestation").close()
        assert list(map(board.read_attribute, keys)) == before
        board.switch_on(used=False)
        with closing(bench.open("basestation")) as radio:
            device = next(_alone("basestation", radio, bench))
        assert device.ok
        assert f"{firmware}. The timing engine" in device.detail
