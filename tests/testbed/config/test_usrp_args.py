"""One USRP under two names, and arguments that UHD would read otherwise than their writer."""

import pytest

from testbed.config.loading import load_lab
from testbed.errors import InputError
from tests.support.labs import USRP, board_lab, write_lab


@pytest.fixture
def load(tmp_path):
    def on_one_host(first, second="serial=FF"):
        lab = board_lab(USRP | {"args": first}, [USRP | {"args": second}])
        del lab["nodes"]["n1"]["host"]
        return load_lab(write_lab(tmp_path, lab))

    return on_one_host


@pytest.mark.parametrize(
    "pair",
    [
        ("serial=31E9F3A", "serial=031E9F3A"),
        ("serial=31E9F3A", "serial=0x31e9f3a"),
        ("serial=31E9F3A", "serial=31E9F3A;"),
        ("serial=31E9F3A", "serial0=31E9F3A"),
        ("addr=127.0.0.2", "addr0=127.0.0.2"),
        ("addr=127.0.0.2", "mgmt_addr=127.0.0.2"),
        ("addr=127.0.0.2,second_addr=127.0.0.3", "addr=127.0.0.3"),
        ("addr=127.0.0.2,mgmt_addr=127.0.0.4", "addr=127.0.0.3,mgmt_addr=127.0.0.4"),
    ],
)
def test_one_board_under_two_names(pair, load):
    with pytest.raises(InputError, match="is the same board"):
        load(*pair)


@pytest.mark.parametrize(
    "pair",
    [
        ("serial=E2R15X2UP", "serial=E2R16X7UP"),
        ("serial=31E9F3A", "serial=31E9F3A0"),
        ("addr0=127.0.0.2", "addr0=127.0.0.3"),
        ("name=lab,serial=A1", "name=lab,serial=A2,serial=A2"),
    ],
)
def test_two_boards_with_like_names(pair, load):
    assert load(*pair).nodes


@pytest.mark.parametrize(
    ("args", "says"),
    [
        ("serial='31E9F3A'", "quotes as text. Write serial=31E9F3A."),
        ('"type=b200,serial=31E9F3A"', "Write type=b200,serial=31E9F3A."),
        ("serial=\u201c31E9F3A\u201d", "Write serial=31E9F3A."),
        ("serial=31E9F3A,serial=31E9F41", "serial twice, as 31E9F3A and 31E9F41"),
        ("addr0=192.168.010.2", "Write it like 192.168.10.2"),
    ],
)
def test_doubtful_arguments_are_refused(args, says, load):
    with pytest.raises(InputError, match=says):
        load(args)
