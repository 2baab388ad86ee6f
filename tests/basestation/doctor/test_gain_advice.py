"""The doctor's amounts keep to each model's gains, and to the figures that we have for it."""

import pytest

from basestation.doctor.links import check_links
from basestation.doctor.margins import Margins, Way
from testbed.config.abilities import Abilities
from testbed.config.lab import Mode
from testbed.config.radio.gains import GainRanges
from tests.support.labs import PLUTO, USRP, board_lab, bring_up, configure, eventually
from tests.support.usrps import X440, usrp

WEAK_ACKS, WEAK_FRAMES, LOUD_FRAMES = Way(-13, -60), Way(4, -50), Way(20, 0)


def margins(radio, up=None, down=None, station=PLUTO, **reported):
    config = configure(board_lab(station, [radio]))
    return Margins(config, "n1", up, down, 140, physical=True, reported=reported)


def advice(*arguments, **keywords):
    (said,) = margins(*arguments, **keywords).advice(loses_acks=False)
    return said


@pytest.mark.parametrize(
    ("radio", "expected"),
    [
        (usrp("b210"), "raise n1's tx_gain_db by 20, to 40."),
        (usrp("x310"), "by 11, to 31, and for 8 dB that the gains cannot give"),
        (usrp("x410", tx_gain_db=50), "by 5, to 55, and for 14 dB that the gains cannot give"),
        (X440, "too weak: for 19 dB that the gains cannot give"),
    ],
)
def test_tx_gain_is_advised_as_far_as_it_brings_power(radio, expected):
    assert expected in advice(radio, up=WEAK_ACKS)


def test_what_a_board_reports_holds_over_what_its_settings_suggest():
    with_wbx = GainRanges(model="X310", tx_db=(0, 25), rx_db=(0, 37.5))
    assert "by 5, to 25, and for 14 dB" in advice(usrp("b210"), up=WEAK_ACKS, n1=with_wbx)


def test_rx_gain_has_an_amount_only_where_the_noise_is_known():
    assert "raise n1's rx_gain_db by" in advice(usrp("b210"), down=WEAK_FRAMES)
    said = advice(usrp("x310"), down=WEAK_FRAMES)
    assert "rx_gain_db by" not in said
    assert "raise the basestation's tx_gain_db by 16, to -14" in said
    assert "up to 37.5, may serve instead, but we lack the X310's figures" in said
    assert "rx_gain_db" not in advice(X440, down=WEAK_FRAMES)


def test_a_clipped_level_is_not_worked_out_from_a_borrowed_power():
    said = advice(PLUTO, Way(30, -20), LOUD_FRAMES, station=usrp("n310", tx_gain_db=60))
    assert "rx_gain_db by 20, to 10. It may take more: we lack the N310's figures" in said


@pytest.mark.parametrize(
    ("radio", "station", "expected"),
    [
        (PLUTO, PLUTO, "raise n1's rx_gain_db by 20, to 50"),
        (usrp("x310"), PLUTO, "raise n1's rx_gain_db by 7, to 37"),
        (X440, PLUTO, "raise the basestation's tx_gain_db by 20, to -10"),
        (X440, PLUTO | {"tx_gain_db": 0}, "or move it closer"),
    ],
)
def test_a_deaf_node_is_offered_only_gain_that_there_is(radio, station, expected):
    assert expected in margins(radio, station=station).advice_if_deaf()


@pytest.mark.parametrize(("limit_db", "count"), [(31.5, 0), (40, 1)])
def test_a_limit_past_the_boards_range_is_named(limit_db, count):
    said = margins(usrp("x310", max_tx_gain_db=limit_db)).limit_advice()
    assert said == ["Its TX gain ends at 31.5: lower its max_tx_gain_db to that."] * count


@pytest.mark.slow
def test_an_agent_reports_its_boards_ranges():
    with bring_up(board_lab({"driver": "sim"}, [PLUTO], frequency=2.4e9), Mode.EMULATE) as lab:
        eventually(lambda: lab.hub.status("n1").gain_ranges)
        assert lab.hub.status("n1").gain_ranges.rx_db == (-3, 71)


@pytest.mark.uhd
def test_the_doctor_goes_by_the_boards_own_word_where_args_name_no_model(monkeypatch):
    monkeypatch.setattr(Abilities, "is_physical", True)  # So that it advises on gains.
    radio = USRP | {"tx_gain_db": 20}
    sims = {"n1": {"usrp": "n310", "snr_db": 4}, "basestation": {"usrp": "x310"}}
    lab = board_lab(radio, [radio | {"tx_gain_db": 60, "max_tx_gain_db": 70}], sims)
    with bring_up(lab, Mode.EMULATE) as lab:
        (link,) = check_links(lab)
    assert "raise the basestation's tx_gain_db by 11, to 31" in link.detail
    assert "up to 75, may serve instead" in link.detail
    assert "Its TX gain ends at 65" in link.detail
