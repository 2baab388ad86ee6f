"""A key that has no effect where it stands gets a warning, with its line."""

import pytest

from testbed.config.lab import Mode
from testbed.config.loading import load_lab

BOARDS = """
air: {frequency: 915 MHz}
basestation: {radio: {driver: uhd, args: addr=127.0.0.1, tx_gain_db: 9}}
nodes: {a: {radio: {driver: pluto, uri: "ip:127.0.0.1", tx_gain_db: -30}, sim: %s}}
"""


def warnings(text, mode, tmp_path, caplog):
    (tmp_path / "lab.yaml").write_text(text)
    load_lab(tmp_path / "lab.yaml", mode)
    return [message.partition("lab.yaml:")[2] for message in caplog.messages]


@pytest.mark.parametrize(
    ("text", "says"),
    [
        (
            "nodes: {a: {}}\nbasestation:\n  sim: {path_loss_db: 200}",
            "3: basestation.sim.path_loss_db: has no effect, since a path belongs to its node",
        ),
        ("nodes: {a: {sim: {ideal: true, ppm: 5}}}", "1: nodes.a.sim.ppm: has no effect"),
        ("nodes: {a: {sim: {ppm: 5, ppm_range: 2}}}", "ppm is stated"),
        ("nodes: {a: {sim: {rician_k_db: 3}}}", "without doppler"),
        ("nodes: {a: {sim: {echo_db: -3}}}\nsim: {environment: indoor}", "echoes of its own"),
        ("nodes: {a: {sim: {faults: [{kind: late, at: 1}]}}}", "pluto or uhd"),
        ("nodes: {a: {sim: {path_loss_db: 60}}}\nsim: {snr_db: 3}", "2: sim.snr_db: has no effect"),
        ("nodes: {a: {}}\nsim: {ideal: true, doppler: 3}", "2: sim.doppler: has no effect"),
        ("nodes: {a: {}}\nsim:\n interference: [{kind: tone, length: 1 ms}]", "the kind bursts"),
    ],
)
def test_it_is_named(text, says, tmp_path, caplog):
    (warning,) = warnings(text, Mode.AS_WRITTEN, tmp_path, caplog)
    assert says in warning


@pytest.mark.parametrize(
    ("sim", "mode", "count"),
    [
        ("{lo_spurs: true}", Mode.EMULATE, 0),
        ("{lo_spurs: true}", Mode.SIMULATE, 1),
        ("{usrp: x310}", Mode.EMULATE, 1),
    ],
)
def test_a_boards_key_needs_that_board(sim, mode, count, tmp_path, caplog):
    assert len(warnings(BOARDS % sim, mode, tmp_path, caplog)) == count


def test_a_common_key_that_serves_one_radio_is_in_use(tmp_path, caplog):
    text = "nodes: {a: {sim: {ideal: true}}, b: {}}\nsim: {doppler: 3, rician_k_db: 0, snr_db: 9}"
    assert warnings(text, Mode.AS_WRITTEN, tmp_path, caplog) == []
