"""Ways to look inside a running lab."""

import os
from weakref import WeakKeyDictionary

from basestation.lab.transceiver import Transceiver
from testbed.runtime.files import slug
from tests.support.labs import command_line, descendants, is_alive


def transmissions(air):
    """A list that gains every burst sent on that air from now on, also after it restarts."""
    bursts, restart = [], air.restart

    def tap():
        transmit = air.world.transmit

        def transmit_and_note(*given):
            bursts.append(transmit(*given))
            return bursts[-1]

        air.world.transmit = transmit_and_note

    def restart_and_tap(seed):
        with air._lock:
            restart(seed)
            tap()

    tap()
    air.restart = restart_and_tap
    return bursts


_sent, _send = WeakKeyDictionary(), Transceiver.send


def rounds_sent(lab):
    """A list that gains the record of every round sent in that lab from now on, upkeep too."""

    def send(transceiver, live, *more):
        _sent.get(transceiver._radio, []).append(_send(transceiver, live, *more))
        return live

    Transceiver.send = send
    return _sent.setdefault(lab.radio, [])


def agent_pid(name):
    """The process of that local node, which is found by its label as `ps` shows it."""
    living = filter(is_alive, descendants(os.getpid()))
    return next(pid for pid in living if f"testbed-agent={slug(name)} " in command_line(pid))
