"""Path loss, each link's margins, and the doctor's advice."""

import re

import pytest

from basestation.doctor.margins import Margins, Way
from testbed.config.radio.budget import BURST_DBFS, CONVERTER_NOISE_DBFS
from testbed.dsp.kernels import decibels
from testbed.radio.protocol import TX_RMS
from testbed.sim.frontend import NOISE_RMS
from tests.support.labs import PLUTO, USRP, board_lab, cli, cli_json, configure, write_lab

STEP = re.compile(r"(?:raise|lower) (?:the )?(\w+)'s (\w+_gain_db) by \d+, to (-?[\d.]+)")


def links(folder, lab, *flags, code=0):
    report = cli_json("doctor", "-c", write_lab(folder, lab), *flags, code=code)
    return {each["subject"]: each for each in report["checks"] if each["check"] == "link"}


def test_the_budget_is_on_the_simulators_own_scale():
    levels_db = decibels(TX_RMS**2), decibels(NOISE_RMS**2)
    assert levels_db == pytest.approx((BURST_DBFS, CONVERTER_NOISE_DBFS), abs=0.05)


@pytest.mark.slow
def test_a_weak_link_and_one_that_clips_are_put_right_by_following_the_doctor_once(tmp_path):
    sims = {"n1": {"path_loss_db": 70}, "n2": {"path_loss_db": 5}, "n3": {"path_loss_db": 45}}
    radios = [dict(PLUTO), PLUTO | {"tx_gain_db": -5}, USRP | {"tx_gain_db": 60}]
    lab = board_lab(PLUTO | {"tx_gain_db": -25}, radios, sims, turnaround=0.02)
    found = links(tmp_path, lab, "--simulate", code=1)
    assert [each["ok"] for each in found.values()] == [False, False, True]
    assert "or use --frame-code robust" in found["n1"]["detail"]
    # 7 - 30 - 6 dBm are sent. At 30 dB of gain, the noise in a symbol is -58.3 - 30 - 6 dBm.
    assert found["n1"]["data"]["snr_db"] == pytest.approx(-29 - 70 + 94.3, abs=1)
    assert found["n1"]["data"]["downlink_snr_db"] == pytest.approx(-24 - 70 + 94.3, abs=1)
    assert found["n3"]["data"]["snr_db"] == pytest.approx(-15.75 - 45 + 94.3, abs=1)
    for name, key, value in STEP.findall(" ".join(each["detail"] for each in found.values())):
        section = lab["nodes"].get(name, lab["basestation"])
        section["radio"] = section["radio"] | {key: float(value)}
    found = links(tmp_path, lab, "--simulate")
    margins = found["n1"]["data"]["margin_db"], found["n1"]["data"]["downlink_margin_db"]
    assert margins == pytest.approx((10.5, 10.5), abs=1.5)
    words = ("run", "--simulate", "--frames", 10, "--no-power-control", "--seed", 1)
    assert cli_json(*words, cwd=tmp_path)["nodes"]["n3"]["delivered"] == 10


@pytest.mark.slow
def test_it_judges_by_the_frame_code_that_it_is_given(tmp_path):
    lab = {"nodes": {"n1": {"sim": {"snr_db": 5}}}}
    assert "or use --frame-code coded" in links(tmp_path, lab, code=1)["n1"]["detail"]
    assert links(tmp_path, lab, "--frame-code", "coded")["n1"]["ok"]
    assert "Did you mean" in cli("doctor", "--frame-code", "robst", code=2).stderr


@pytest.mark.parametrize(
    ("radio", "up", "down", "expected"),
    [
        ({}, Way(-3, -60), None, "raise n1's tx_gain_db by 10, to -20."),
        ({"max_tx_gain_db": -25}, Way(-3, -60), None, "to -20 (and its max_tx_gain_db)."),
        ({"tx_gain_db": -4}, Way(-3, -60), None, "by 4, to 0, and for 5 dB that the gains cannot"),
        (
            {"rx_gain_db": 70},
            None,
            Way(4, -40),
            ": raise the basestation's tx_gain_db by 16, to -14",
        ),
        ({"rx_gain_db": 0}, None, Way(20, 0), "by 1, to -1, and for 19 dB that the gains cannot"),
    ],
)
def test_advice_keeps_within_what_a_board_can_do(radio, up, down, expected):
    config = configure(board_lab(PLUTO, [PLUTO | radio]))
    (advice,) = Margins(config, "n1", up, down, 140, physical=True).advice(loses_acks=False)
    assert expected in advice


@pytest.mark.parametrize(("down_db", "blamed"), [(4, ["The frames"]), (25, ["Its ACKs"])])
def test_lost_acks_are_blamed_on_a_thin_margin_only_if_nothing_is_worse(down_db, blamed):
    config = configure(board_lab(PLUTO, [PLUTO]))
    margins = Margins(config, "n1", Way(4, -50), Way(down_db, -50), 140, physical=True)
    assert [said.partition(" are ")[0] for said in margins.advice(loses_acks=True)] == blamed


def test_a_path_loss_takes_the_place_of_the_labs_snr_but_not_of_its_own(tmp_path):
    lab = {"sim": {"snr_db": 9}, "nodes": {"a": {"sim": {"path_loss_db": "70 dB"}}}}
    sim = configure(lab).impairments("a")
    assert (sim.snr_db, sim.path_loss_db) == (None, 70)
    lab["nodes"]["a"]["sim"]["snr_db"] = 9
    assert "Remove one of the two" in cli("check", "-c", write_lab(tmp_path, lab), code=2).stderr
