"""Virtual time has no deadline while it advances."""

import threading
import time

import pytest

from basestation.lab import transceiver
from basestation.lab.bench import Bench
from testbed.config.lab import BASESTATION, Mode
from testbed.errors import RadioError
from testbed.rounds.scheduler import Scheduler
from tests.support.labs import configure, sim_lab


def test_a_crawling_node_is_waited_for_and_one_that_stands_still_is_named(monkeypatch):
    monkeypatch.setattr(transceiver, "_NO_SAMPLES_S", 1.0)
    config = configure(sim_lab(1))
    with Bench(config, Mode.AS_WRITTEN) as bench:
        radio, node = bench.open(BASESTATION), bench.air.attach("n1")
        station = transceiver.Transceiver(radio, bench, Scheduler(config.air, 0.02), bool)
        with pytest.raises(RadioError, match="simulated time is waiting for n1"):
            station.wait(2**62)
        done = threading.Event()

        def crawl():
            began_s = time.monotonic()
            while not done.wait(0.01):
                node.read(1 if time.monotonic() - began_s < 2 else 1000, 0)

        crawler, before = threading.Thread(target=crawl), station.now
        crawler.start()
        try:
            station.step()
        finally:
            done.set()
            crawler.join()
    assert station.now > before
