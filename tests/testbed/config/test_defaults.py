"""What a lab gets for the settings that it leaves out."""

import pytest

from testbed.config.loading import load_lab
from testbed.errors import InputError
from tests.support.labs import PLUTO, USRP, board_lab, write_lab


@pytest.mark.parametrize(
    ("radio", "stated", "coherent", "expected"),
    [
        (PLUTO, {}, False, (500e3, 0.18)),
        (PLUTO, {}, True, (500e3, 0.1)),
        (PLUTO, {"sample_rate": 1e6, "turnaround": 0.08}, True, (1e6, 0.08)),
        (PLUTO | {"oversample": 1}, {}, False, (1e6, 0.18)),
        (PLUTO, {"samples_per_symbol": 16}, False, (1e6, 0.18)),
        (USRP, {}, False, (1e6, 0.15)),
        (USRP, {}, True, (1e6, 0.04)),
    ],
)
def test_rate_and_turnaround_follow_the_boards(radio, stated, coherent, expected, tmp_path):
    air = load_lab(write_lab(tmp_path, board_lab(USRP, [radio], **stated)), coherent=coherent).air
    assert (air.sample_rate, air.turnaround) == expected


def test_a_file_of_version_1_keeps_all_that_it_states(tmp_path):
    lab = board_lab(PLUTO | {"queued_blocks": 6}, [USRP], sample_rate=1e6, turnaround=0.1)
    faults = [{"kind": "late", "at": 1}]
    lab |= {"version": 1, "sim": {"stuck_underflow_flag": True, "faults": faults}}
    read = load_lab(write_lab(tmp_path, lab))
    assert (read.version, read.air.sample_rate, read.air.turnaround) == (1, 1e6, 0.1)
    assert read.basestation.radio.queue_s(read.air) == pytest.approx(6 * 8.192e-3)
    assert read.impairments("n1").faults[0].kind == "late"


def test_a_link_rate_is_in_bytes(tmp_path):
    def link_rate(text):
        lab = board_lab(PLUTO, [PLUTO]) | {"sim": {"link_rate": text}}
        return load_lab(write_lab(tmp_path, lab)).sim.link_rate

    assert link_rate("3 MB/s") == link_rate("3000 kB/s") == 3e6
    with pytest.raises(InputError, match="is in bits"):
        link_rate("480 Mb/s")
