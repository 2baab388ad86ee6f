import itertools
import sys
import threading
from contextlib import closing, suppress

import numpy as np
import pytest

from testbed.radio.protocol import BurstRefused
from testbed.runtime import wire
from testbed.scene import build_scene
from testbed.sim.medium import Medium
from testbed.sim.remote import AirServer, RemotePort
from tests.support.labs import configure, sim_lab

BURST = np.full(100, 0.5, np.complex64)


@pytest.fixture
def air():
    return Medium(build_scene(configure(sim_lab(1))), 1)


def test_a_radio_reads_no_further_than_others_could_still_send(air):
    station, node = air.attach("basestation"), air.attach("n1")
    assert len(station.read(4000, 0).samples) == 4000
    assert len(station.read(4000, 0).samples) == 0
    assert air.holding_up() == ["n1"]
    node.request(4000)
    assert len(station.read(4000, 0).samples) == 4000


def test_a_burst_inside_the_host_latency_is_refused(air):
    port = air.attach("n1")
    stop = port.read(1000, 0).stop
    with pytest.raises(BurstRefused):
        port.transmit(stop + 4999, BURST)
    port.transmit(stop + 5000, BURST)


def test_an_interrupt_never_leaves_the_air_locked(air):
    """Python delivers a signal as a function begins, or as a built-in returns. Try each place."""
    port = air.attach("n1")
    for place in itertools.count():
        places = itertools.count()

        def interrupt(_frame, event, _argument, place=place, places=places):
            if event in ("call", "c_return") and next(places) == place:
                raise KeyboardInterrupt

        with suppress(KeyboardInterrupt):
            sys.setprofile(interrupt)
            port.request(10)
            port.transmit(port.earliest, BURST)
            sys.setprofile(None)  # Raising in it unsets it too.
        other = threading.Thread(target=air.holding_up, daemon=True)
        other.start()
        other.join(10)
        assert not other.is_alive()
        if next(places) <= place:
            break
    assert place > 10


@pytest.mark.parametrize("death", ["disconnects", "hangs", "babbles"])
def test_a_dead_participant_does_not_stop_the_rest(air, death):
    server_keys, keys = wire.KeyPair.generate(), wire.KeyPair.generate()
    listener = wire.Listener("127.0.0.1", 0, server_keys, {keys.public: "n1"}.get, 1 << 20)
    station = air.attach("basestation")
    with closing(
        AirServer(air, listener, stall_s=1000 if death == "disconnects" else 0.5)
    ) as server:
        socket = wire.connect("127.0.0.1", server.port, server_keys.public, keys)
        node = RemotePort(socket)
        assert len(station.read(20_000, 0.05).samples) == 0
        for junk in (b"", b"R", b"S123", b"R\xff\xff\xff\xff") if death == "babbles" else ():
            socket.send(junk)
        if death == "disconnects":
            socket.close()
        assert len(station.read(20_000, 30).samples) == 20_000
        node.close()
