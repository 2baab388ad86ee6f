"""What every backend promises. `pytest --hardware FILE` runs this on that lab's local boards."""

from pathlib import Path

import numpy as np
import pytest

from testbed.config.lab import Mode
from testbed.config.loading import load_lab
from testbed.radio.protocol import BurstRefused, Trouble
from tests.support.labs import PLUTO, USRP
from tests.testbed.radio.rig import PROBE, SIM, STAMPED, emulated, open_rig

pytestmark = pytest.mark.numpy1


def pytest_generate_tests(metafunc):
    backends = [
        pytest.param(SIM, id="sim"),
        pytest.param(PLUTO, id="pluto"),
        pytest.param(STAMPED, id="stamped-pluto"),
        pytest.param(USRP, id="uhd", marks=pytest.mark.uhd),
    ]
    if path := metafunc.config.getoption("--hardware"):
        lab = load_lab(Path(path))
        local = [name for name, station in lab.stations() if not getattr(station, "host", None)]
        backends = [
            pytest.param((lab, name), id=name, marks=pytest.mark.hardware) for name in local
        ]
    metafunc.parametrize("rig", backends, indirect=True)


@pytest.fixture
def rig(request):
    board = request.param
    opened = (
        emulated(board)
        if isinstance(board, dict)
        else open_rig(board[0], Mode.AS_WRITTEN, board[1])
    )
    with opened as rig:
        rig.give_slot()
        yield rig


def test_blocks_follow_each_other_without_a_fault(rig):
    blocks = [block for block in (rig.radio.read() for _ in range(30)) if len(block.samples)]
    assert [block.start for block in blocks] == [rig.now] + [block.stop for block in blocks[:-1]]
    for block in blocks:
        assert type(block.start) is int
        assert block.samples.dtype == np.complex64
        assert 0 < abs(block.samples).max() < 1.5
    assert rig.radio.faults() == []


def test_bursts_keep_a_fixed_delay_from_their_index(rig):
    delays = [rig.echo(wait=wait)[0] for wait in (0, 1, 777, 4001)]
    rig.give_slot()
    delays.append(rig.echo()[0])
    assert np.ptp(delays) < 0.2
    assert -1 < delays[0] < 500
    assert {fault.kind for fault in rig.radio.faults()} <= {Trouble.CLIPPING}


def test_the_earliest_burst_fits_in_the_turnaround(rig):
    assert 0 < rig.radio.earliest() - rig.now < rig.air.samples(rig.air.turnaround)


def test_a_burst_in_the_past_is_refused_and_not_sent(rig):
    with pytest.raises(BurstRefused) as refusal:
        rig.radio.send(rig.now - 1, PROBE)
    assert refusal.value.kind == Trouble.LATE
    stray = abs(np.correlate(rig.listen(rig.now, 100_000), PROBE)).max()
    assert 20 * np.log10(stray) < rig.echo()[1] - 10


def test_level_goes_down_as_asked(rig):
    assert rig.echo(-20)[1] - rig.echo(-10)[1] == pytest.approx(-10, abs=1)


def test_closing_twice_is_harmless(rig):
    assert rig.radio.details()["model"]
    rig.radio.close()
    rig.radio.close()
