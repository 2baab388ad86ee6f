"""Addresses are checked for what they mean, and each remedy mends its input."""

import re

import pytest
import yaml

from testbed.config.loading import load_lab
from testbed.errors import InputError
from tests.support.labs import PLUTO, USRP, board_lab, write_lab


@pytest.fixture
def check(tmp_path):
    def load(radios=(PLUTO,), hosts=("lab-1",), control="base"):
        lab = board_lab(USRP | {"args": "serial=B0"}, radios)
        lab["basestation"]["control"] = control
        for node, host in zip(lab["nodes"].values(), hosts, strict=True):
            node["host"] = host
        return load_lab(write_lab(tmp_path, lab))

    return load


def uri(text):
    return {"radios": [PLUTO | {"uri": text}]}


def args(text):
    return {"radios": [USRP | {"args": text}]}


@pytest.mark.parametrize(
    ("make", "typed", "mended"),
    [
        (lambda text: {"control": text}, "5555", "HOST:5555"),
        (lambda text: {"control": text}, "*:6000", "HOST:6000"),
        (lambda text: {"control": text}, "0.0.0.0:5556", "HOST:5556"),
        (lambda text: {"control": text}, "[::]", "HOST:5555"),
        (lambda text: {"hosts": [text]}, "::1", "[::1]"),
        (lambda text: {"hosts": [text]}, "pi@fd00::2", "pi@[fd00::2]"),
        (lambda text: {"hosts": [text]}, "10.0.0", "192.168.2.1"),
        (lambda text: {"hosts": [text]}, "10.0.0.256", "192.168.2.1"),
        (lambda text: {"hosts": [text]}, "010.000.000.007", "10.0.0.7"),
        (lambda text: {"hosts": [text]}, "[fd00]", "[fd00::1]"),
        (lambda text: uri(f"ip:{text}"), "192,168,3,1", "192.168.3.1"),
        (lambda text: uri(f"ip:{text}"), "0.0.0.0", "192.168.2.1"),
        (uri, "usb:1,4,5", "usb:1.4.5"),
        (uri, "3.2.5", "usb:3.2.5"),
        (args, "31E9F3A", "serial=31E9F3A"),
        (args, "serial:31E9F3B", "serial=31E9F3B"),
        (args, "Serial=31E9F3B", "serial=31E9F3B"),
        (args, "serail=31E9F3B", "serial=31E9F3B"),
        (lambda text: uri(f"ip:{text}"), "192.168.2.l", "192.168.2.1"),
        (args, "192.168.10.2", "addr=192.168.10.2"),
        (args, "type=b200 serial=A1", "type=b200,serial=A1"),
        (lambda text: args(f"addr={text}"), "192,168,10,2", "192.168.10.2"),
    ],
)
def test_the_remedy_shows_a_form_that_passes(make, typed, mended, check):
    with pytest.raises(InputError, match=rf"hardware.yaml:\d+: .*{re.escape(mended)}"):
        check(**make(typed))
    assert check(**make(mended)).nodes


@pytest.mark.parametrize(
    "given",
    [
        uri("ip:pluto.local"),
        uri("ip:fe80::1%eth0"),
        args("type=x300, addr=192.168.40.2, ignore-cal-file"),
        {"hosts": ["3com-lab:2222"]},
        {"hosts": [None], "control": "0.0.0.0"},
        {"radios": [PLUTO] * 2, "hosts": ["gate:2201", "gate:2202"]},
    ],
)
def test_unusual_and_right(given, check):
    assert check(**given).nodes


@pytest.mark.parametrize(
    ("radios", "hosts"),
    [
        ([PLUTO] * 2, ["lab-1", "pi@lab-1"]),
        ([PLUTO] * 2, ["LAB-1.", "lab-1:22"]),
        ([PLUTO] * 2, [None, "localhost"]),
        ([PLUTO | {"uri": text} for text in ("ip:Pluto.local", "ip:pluto.local:30431")], "aa"),
        ([PLUTO | {"uri": text} for text in ("usb:1.4.5", "usb:001.004")], "aa"),
        ([PLUTO | {"serial": text} for text in ("1a2b", "1A2B")], "ab"),
        ([USRP | {"args": text} for text in ("type=b200,serial=A1", "serial = A1")], "ab"),
        ([USRP | {"args": text} for text in ("", "num_recv_frames=64")], "aa"),
    ],
)
def test_one_board_under_two_spellings(radios, hosts, check):
    with pytest.raises(InputError, match="same board as n1"):
        check(radios, hosts)


@pytest.mark.parametrize("item", ["{name: a, radio: sim}", "a", "{a: {radio: sim}}", "{a: }"])
def test_a_list_of_nodes_is_shown_as_the_mapping_that_it_should_be(item, tmp_path):
    with pytest.raises(InputError, match="not a list") as caught:
        load_lab(write_lab(tmp_path, yaml.safe_load(f"nodes: [{item}]")))
    line = re.search(r"like '(.*)'", str(caught.value))[1]
    assert list(load_lab(write_lab(tmp_path, yaml.safe_load(f"nodes:\n  {line}"))).nodes) == ["a"]
