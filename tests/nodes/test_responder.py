"""One responder and one sender on the air, in a single thread."""

from dataclasses import replace

import pytest

from nodes.answerer import Answerer
from nodes.responder import Responder
from testbed.dsp.pulse import modulate
from testbed.experiments.answer import Place
from testbed.link.coding import frame_symbols
from testbed.link.frame import Frame, Kind, Receiver
from testbed.radio.sim import SimRadio
from testbed.scene import build_scene
from testbed.sim.medium import Medium
from tests.support.labs import configure, sim_lab
from tests.support.taps import transmissions

FRAME = Frame(1, 5, 0, "collision", 129, 5000, (Receiver(9), Receiver(4)), b"data")


def outcome(frame, damage=False):
    """How many bursts the node with address 4 sends, and what it says it did."""
    config = configure(sim_lab(1))
    air = Medium(build_scene(config), 1)
    station = air.attach("basestation")
    responder = Responder(
        SimRadio(air.attach("n1"), config.air), config.air, 4, Answerer(Place("n1", 0, 1, None))
    )
    symbols = frame_symbols(frame)
    symbols[-40] *= -1 if damage else 1
    station.transmit(station.earliest, 0.5 * modulate(symbols, 4))
    station.request(10**6)
    bursts = transmissions(air)
    for step in range(10):
        responder.step()
        if step == 2:
            responder.ask(5, 0)
    return len(bursts), responder.accounts()[0].action


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({}, (1, "replied")),
        ({"receivers": (Receiver(9), Receiver(3))}, (0, "not_heard")),
        ({"kind": Kind.EXPERIMENT, "payload": bytes(4)}, (0, "not_begun")),
        ({"kind": Kind.EXPERIMENT, "payload": b""}, (0, "bad_frame")),
        ({"network_id": 2}, (0, "not_heard")),
        ({"receivers": (Receiver(4, mute=True),)}, (0, "muted")),
        ({"turnaround_symbols": 500}, (0, "late")),
        ({"turnaround_symbols": 2**31}, (0, "not_heard")),
        ({"ack_symbols": 2**31}, (0, "bad_frame")),
    ],
)
def test_it_replies_only_when_it_should(changes, expected):
    assert outcome(replace(FRAME, **changes)) == expected


def test_a_bad_crc_means_silence():
    assert outcome(FRAME, damage=True) == (0, "not_heard")
