"""Signal processing, timed in this process."""

import time

import numpy as np

import testbed
from basestation.sweep.acks import AckPoint, count_windows
from basestation.sweep.grid import Sweep
from nodes.answerer import Answerer
from nodes.responder import Responder
from scripts.benchmarks.bench import figure
from testbed.dsp.pulse import modulate
from testbed.experiments.answer import Place
from testbed.fit import reference
from testbed.link.coding import CODINGS, frame_symbols
from testbed.link.finder import FrameFinder
from testbed.link.frame import Frame, Receiver
from testbed.radio.sim import SimRadio
from testbed.scene import build_scene
from testbed.sim.medium import Medium
from tests.support import frames
from tests.support.labs import configure, sim_lab
from tests.support.modulator import collide

_SYMBOL_S = 4e-6
"""At the default 1 MS/s and 4 samples a symbol."""


def decode(code, receivers, windows, bench, top_db=52, delay_symbols=0.25):
    book, rng = testbed.codebook(code, receivers), np.random.default_rng(0)
    decoder = testbed.JointDecoder(book)

    def mean_seconds(work, count):
        times = []
        for _ in range(bench.size(count) + 1):
            window = collide(rng, book, (22, top_db), delay_symbols, 0.15).window()
            began = time.perf_counter()
            work(window)
            times.append(time.perf_counter() - began)
        return np.mean(times[1:])

    mean_s, airtime_s = mean_seconds(decoder.decode, windows), book.ack_symbols * _SYMBOL_S
    reference_s = mean_seconds(lambda window: reference.fit(window, book), windows // 4)
    return {
        "One window": figure(1e3 * mean_s, "ms"),
        "The ACK's airtime": figure(1e3 * airtime_s, "ms"),
        "Decoding over airtime": figure(mean_s / airtime_s),
        "The reference alone": figure(1e3 * reference_s, "ms"),
    }


def sweep(snr_db, bench):
    point, grid = AckPoint(snr_db=snr_db), Sweep(rounds=2000)
    count_windows(Sweep(), point, 0)
    began = time.process_time()
    rounds = sum(count_windows(grid, point, number).rounds for number in range(bench.size(20)))
    return {"Rounds a CPU second": figure(rounds / (time.process_time() - began))}


def read_frame(frame_code, bench):
    """Search, demodulation, decoding and measurement, at 3 dB over what that code needs."""
    rng, times = np.random.default_rng(0), []
    finder, snr_db = FrameFinder(1e6, 4, 915e6), CODINGS[frame_code].needs_db + 3
    for number in range(bench.size(200)):
        _, samples = frames.on_air(rng, frame_code, snr_db)
        began = time.perf_counter()
        if heard := finder.feed(number << 20, samples):
            times.append(time.perf_counter() - began)
            airtime_s = heard[0].symbols * _SYMBOL_S
    return {
        "One frame": figure(1e3 * np.mean(times), "ms"),
        "Its airtime": figure(1e3 * airtime_s, "ms"),
        "Reading over airtime": figure(np.mean(times) / airtime_s),
    }


def response(bench):
    """From when the block with the frame's end is read, to the call of `send`."""
    config, times = configure(sim_lab(1)), []
    air = Medium(build_scene(config), 1)
    station = air.attach("basestation")

    class Timed(SimRadio):
        def read(self):
            block = super().read()
            self.read_at = time.perf_counter()
            return block

        def send(self, *_):
            times.append(time.perf_counter() - self.read_at)

    responder = Responder(
        Timed(air.attach("n1"), config.air), config.air, 4, Answerer(Place("n1", 0, 1, None))
    )
    receivers, rng = tuple(Receiver(address) for address in range(1, 8)), np.random.default_rng(0)
    for sequence in range(bench.size(2000)):
        frame = Frame(1, 1, sequence, "collision", 140, 5000, receivers, rng.bytes(64))
        station.transmit(
            station.earliest + int(rng.integers(10_000)), 0.5 * modulate(frame_symbols(frame), 4)
        )
        for _ in range(2):
            station.request(10_000)
            responder.step()
            station.take()
    median_ms, worst_ms = 1e3 * np.percentile(times, [50, 99])
    return {"Median": figure(median_ms, "ms"), "99th percentile": figure(worst_ms, "ms")}
