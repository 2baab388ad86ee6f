"""Each node's link, reduced to a few numbers. They are drawn from the seed as on a whole lab."""

import cmath
import math
from dataclasses import dataclass

import numpy as np

from testbed.radio.protocol import TX_RMS
from testbed.sim.frontend import ROUNDING_POWER
from testbed.sim.paths import filter_size
from testbed.sim.world import Scene, World

_MOST_BEND_SYMBOLS = 0.3
"""In a fade so deep that the rays bend the pulse by more, the node hears no frame anyway."""


@dataclass(frozen=True)
class Link:
    """Between one node and the basestation. Delays are in symbols, and phases in cycles."""

    amplitude: float
    """At which a symbol of 1 arrives, at the stated gain and against the converter's full scale."""
    down_snr: float
    """That of a frame, as a ratio."""
    distortion: float
    """What the filters and the phase jitter add to a frame, against its power."""
    delay: complex
    """There and back. An imaginary part stands for the way in which echoes bend the pulse."""
    timing_jitter: float
    one_way_cycles: float
    round_trip_cycles: float
    """The phase of a reply that is sent on the node's own carrier, and of one on the frame's."""
    filter_size: float
    """Of both radios' filters together."""
    jitter_cycles: float
    """RMS. It includes the transmitter's IQ image, which is as much an error of the symbols."""
    frame_jitter_rad: float
    """That of both oscillators, in a frame."""
    fades: bool
    frame_loss: float
    losses: np.random.Generator


def draw_links(scene: Scene, world: World) -> list[Link]:
    """In the order of the lab's nodes."""
    rate, per_symbol = scene.air.symbol_rate, scene.air.samples_per_symbol
    station, *nodes = world.radios.values()
    links = []
    for node in nodes:
        own, ours = node.config, station.config
        ray = world.channel.as_one_ray(node.number)
        delay = ray.delay_samples / per_symbol
        bend = max(-_MOST_BEND_SYMBOLS, min(delay.imag, _MOST_BEND_SYMBOLS))
        pipelines = (own.pipeline_delay + ours.pipeline_delay) * rate
        turns = node.oscillator, station.oscillator
        up_rad = cmath.phase(ray.gain) + turns[0].tx_phase_rad - turns[1].rx_phase_rad
        down_rad = cmath.phase(ray.gain) + turns[1].tx_phase_rad - turns[0].rx_phase_rad
        size = filter_size(own) + filter_size(ours)
        jitters_rad = [math.tau * each.jitter_cycles for each in turns]
        arriving = (abs(ray.gain) * ray.down * TX_RMS * node.front_end.gain) ** 2
        links.append(
            Link(
                amplitude=abs(ray.gain) * ray.up * TX_RMS,
                down_snr=arriving * per_symbol / node.front_end.noise_power,
                distortion=size**2 + sum(each**2 for each in jitters_rad),
                delay=complex(2 * delay.real + pipelines, bend),
                timing_jitter=own.timing_jitter * rate,
                one_way_cycles=up_rad / math.tau,
                round_trip_cycles=(up_rad + down_rad) / math.tau,
                filter_size=size,
                jitter_cycles=math.hypot(jitters_rad[0], abs(node.front_end.tx_image)) / math.tau,
                frame_jitter_rad=math.hypot(*jitters_rad),
                fades=own.environment == "rayleigh",
                frame_loss=own.frame_loss,
                losses=node.losses,
            )
        )
    return links


def rounding_cycles(scale: float, samples_per_symbol: int) -> float:
    """A transmitter's 12 bits, as the phase jitter of equal power in a burst of that `scale`."""
    return math.sqrt(ROUNDING_POWER / samples_per_symbol) / (TX_RMS * scale) / math.tau
