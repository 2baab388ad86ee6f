"""The gains that each emulated board has, against those that its backend reports and expects."""

import pytest

from testbed.config.lab import Mode
from testbed.config.radio.gains import GainRanges
from testbed.errors import RadioError
from tests.support.labs import PLUTO, board_lab, configure
from tests.support.usrps import X440, usrp
from tests.testbed.radio.rig import SIM, emulated
from tests.testbed.radio.test_boards import reopen

uhd = pytest.mark.uhd


@pytest.mark.parametrize(
    ("radio", "frequency_hz", "tx_db", "rx_db"),
    [
        (PLUTO, 915e6, (-89.75, 0), (-1, 73)),
        (PLUTO, 2.4e9, (-89.75, 0), (-3, 71)),
        pytest.param(usrp("b210"), 915e6, (0, 89.75), (0, 76), marks=uhd),
        pytest.param(usrp("n210"), 915e6, (0, 31.5), (0, 38), marks=uhd),
        pytest.param(usrp("x310"), 915e6, (0, 31.5), (0, 37.5), marks=uhd),
        pytest.param(usrp("n310"), 915e6, (0, 65), (0, 75), marks=uhd),
        pytest.param(usrp("n320"), 915e6, (0, 60), (0, 60), marks=uhd),
        pytest.param(usrp("x410"), 915e6, (0, 60), (0, 60), marks=uhd),
        pytest.param(usrp("x410"), 433e6, (0, 60), (0, 38), marks=uhd),
        pytest.param(X440, 915e6, (0, 0), (0, 0), marks=uhd),
    ],
)
def test_a_board_has_the_rx_gains_that_it_reports_and_no_more(radio, frequency_hz, tx_db, rx_db):
    config = configure(board_lab(radio, [SIM]), Mode.EMULATE)
    least_db, most_db = rx_db
    with emulated(radio | {"rx_gain_db": most_db}, frequency=frequency_hz) as rig:
        reported = GainRanges(**rig.radio.details()["gain_ranges"])
        expected = config.basestation.radio.expected_ranges(rig.air)
        assert (reported.tx_db, reported.rx_db) == (tx_db, rx_db)
        assert (expected.tx_db, expected.rx_db) == (tx_db, rx_db)
        reopen(rig, rx_gain_db=least_db).close()
        remedy = f"from {least_db} to {most_db}" if most_db else "fixed: set rx_gain_db to 0"
        for beyond_db in (least_db - 2, most_db + 2):
            with pytest.raises(RadioError, match=remedy):
                reopen(rig, rx_gain_db=beyond_db)


def test_a_pluto_may_be_given_the_low_gains_of_its_highest_band():
    config = configure(board_lab(PLUTO | {"rx_gain_db": -10}, [PLUTO], frequency=5.8e9))
    assert config.basestation.radio.expected_ranges(config.air).rx_db == (-10, 62)


@uhd
def test_an_x440_opens_with_no_rx_gain_stated_and_names_its_only_tx_gain():
    with emulated(X440) as rig:
        assert rig.radio.details()["rx_gain_db"] == 0
        assert rig.echo()[1] > 20
        with pytest.raises(RadioError, match="fixed: set tx_gain_db to 0"):
            reopen(rig, tx_gain_db=20)


@pytest.mark.parametrize(
    ("radio", "tone_dbm"),
    [
        (usrp("b210", tx_gain_db=89.75), 20),
        (usrp("x410", tx_gain_db=30), -3),
        (usrp("x410", tx_gain_db=60), 22),
        (X440, 1),
    ],
)
def test_a_burst_lies_6_db_under_the_vendors_power(radio, tone_dbm):
    settings = configure(board_lab(radio, [PLUTO])).basestation.radio
    assert settings.budget.sent_dbm(settings.stated_tx_db) == tone_dbm - 6
