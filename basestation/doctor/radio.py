"""The checks on one radio by itself."""

import time
from collections.abc import Iterator

import numpy as np

from basestation.doctor.finding import Finding
from testbed.config.air import AirConfig
from testbed.config.units import SECONDS
from testbed.dsp import Samples, cut, decibels, power
from testbed.phy.ack import ack_burst
from testbed.phy.frame import Frame, Receiver
from testbed.phy.modem import frame_symbols
from testbed.phy.pulse import modulate
from testbed.phy.receiver import FrameReceiver
from testbed.radio.protocol import Fault, Radio, Trouble

_STREAM_S = 1.0
_PATIENCE_S = 30.0
_LOUD_NOISE_DBFS = -30.0
_MIN_SELF_HEARING_DB = 0.0


def check_stream(name: str, radio: Radio, air: AirConfig) -> Iterator[Finding]:
    """Stream as an agent would, and see what turnaround that leaves."""
    receiver = FrameReceiver(air.sample_rate, air.samples_per_symbol, air.frequency)
    faults: list[Fault] = []
    waits, levels, heard = [], [], 0
    deadline = time.monotonic() + _PATIENCE_S
    while heard < air.samples(_STREAM_S) and time.monotonic() < deadline:
        block = radio.read()
        faults += radio.faults()
        if len(block.samples):
            receiver.feed(block.start, block.samples)
            heard += len(block.samples)
            waits.append(radio.earliest() - block.start)
            levels.append(float(power(block.samples).mean()))
    seconds, noise_dbfs = heard / air.sample_rate, decibels(float(np.median(levels or [0.0])))
    data = {"seconds": seconds, "faults": len(faults), "noise_dbfs": round(noise_dbfs, 1)}
    if faults:
        problem = f"{len(faults)} faults in {seconds:.1f} s: {faults[0].detail}"
    elif seconds < _STREAM_S:
        problem = "samples come too slowly. Check the cable, or lower air.sample_rate."
    elif noise_dbfs > _LOUD_NOISE_DBFS:
        problem = f"idle air is at {noise_dbfs:.0f} dBFS. Lower rx_gain_db, or change frequency."
    else:
        problem = None
    fine = f"{seconds:.1f} s without a fault, noise at {noise_dbfs:.0f} dBFS"
    yield Finding("streaming", name, not problem, problem or fine, data)
    if waits:
        needed_s = float(np.percentile(waits, 99)) / air.sample_rate + _response_time_s(air)
        yield _turnaround(name, needed_s, air)


def _turnaround(name: str, needed_s: float, air: AirConfig) -> Finding:
    ok = needed_s <= air.turnaround
    detail = f"this host needs {1e3 * needed_s:.0f} ms, and has {SECONDS.show(air.turnaround)}"
    remedy = "" if ok else f". Set air.turnaround to {np.ceil(150 * needed_s):.0f}0 ms."
    return Finding("turnaround", name, ok, detail + remedy, {"needed_s": round(needed_s, 4)})


def _response_time_s(air: AirConfig) -> float:
    """The processor time from a frame's samples to the ACK's."""
    receivers = tuple(Receiver(address) for address in range(1, 8))
    frame = Frame(0, 0, 0, "collision", 140, 1000, receivers, bytes(64))
    burst = modulate(frame_symbols(frame), air.samples_per_symbol)
    samples: Samples = cut(burst, -100, len(burst) + 200)
    times = []
    for _ in range(9):
        began = time.thread_time()
        receiver = FrameReceiver(air.sample_rate, air.samples_per_symbol, air.frequency)
        ack_burst(receiver.feed(0, samples)[0], 1, air.sample_rate)
        times.append(time.thread_time() - began)
    return float(np.median(times))


def check_self_hearing(name: str, radio: Radio, air: AirConfig, slot_s: float) -> Finding:
    """Offer quiet slots, and see whether the radio finds its marker in each."""
    slips: list[Fault] = []
    deadline = time.monotonic() + _PATIENCE_S
    for _ in range(3):
        start = radio.earliest()
        radio.offer_slot(start, air.samples(slot_s))
        while radio.read().stop < start + air.samples(4 * slot_s) and time.monotonic() < deadline:
            pass
        slips += [fault for fault in radio.faults() if fault.kind != Trouble.CLIPPING]
    level_db = radio.details().get("self_hearing_db")
    data = {"self_hearing_db": level_db}
    if slips or level_db is None:
        detail = slips[0].detail if slips else "no marker was sent. Raise air.max_duty_cycle."
        return Finding("self-hearing", name, False, detail, data)
    ok = level_db >= _MIN_SELF_HEARING_DB
    remedy = "" if ok else ". A neighbour's would drown it: couple more of its TX into its RX."
    return Finding(
        "self-hearing", name, ok, f"its marker stands {level_db:.0f} dB clear{remedy}", data
    )
