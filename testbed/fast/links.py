"""Each node's link, reduced to a few numbers.

In a lab that a whole one could run, a seed draws them as it does there. A larger lab draws all the
nodes that are alike at once, and no path between two nodes.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from testbed.config.air import AirConfig
from testbed.config.lab import BASESTATION
from testbed.config.sim import SimConfig
from testbed.link.carrier import assumed_walk
from testbed.radio.protocol import TX_RMS
from testbed.sim.channel import Ray, draw_rays
from testbed.sim.frontend import ROUNDING_POWER, FrontEnd
from testbed.sim.oscillator import Crystal
from testbed.sim.paths import filter_size
from testbed.sim.world import Hardware, Scene, World

_MOST_BEND_SYMBOLS = 0.3
"""In a fade so deep that the rays bend the pulse by more, the node hears no frame anyway."""


class Link(NamedTuple):
    """Between a node and the basestation. Each field is a number, or an array over the nodes.

    Delays are in symbols, and phases in cycles.
    """

    amplitude: Any
    """At which a symbol of 1 arrives, at the stated gain and against the converter's full scale."""
    mean_amplitude: Any
    """Its RMS over the fades that the path could have had."""
    down_snr: Any
    """That of a frame, as a ratio."""
    distortion: Any
    """What the filters and the phase jitter add to a frame, against its power."""
    delay: Any
    """There and back. An imaginary part stands for the way in which echoes bend the pulse."""
    timing_jitter: Any
    one_way_cycles: Any
    """The phase of a reply that is sent on the node's own carrier."""
    round_trip_cycles: Any
    """The phase of a reply that is sent on the frame's carrier."""
    filter_size: Any
    """Of both radios' filters together."""
    jitter_cycles: Any
    """RMS. It includes the transmitter's IQ image, which is as much an error of the symbols."""
    frame_jitter_rad: Any
    """That of both oscillators, in a frame."""
    assumed_walk: Any
    """What the node takes the two oscillators' random walk to be."""
    fades: Any
    """Whether each reply has a new gain."""
    is_scattered: Any
    """Whether the path lies in a fade of its own, which lasts for the trial."""
    frame_loss: Any


class _Alike(NamedTuple):
    """So many nodes with the same settings, and what has been drawn for them."""

    size: int
    config: SimConfig
    crystal: Crystal
    front_end: FrontEnd
    ray: Ray
    losses: np.random.Generator


@dataclass(frozen=True, eq=False)
class Links:
    """A lab's. The arrays of `each` follow its nodes, and `crystals` has the `station` first.

    `losses` has, for each run of nodes with a `frame_loss`, its generator and its length.
    """

    station: Hardware
    each: Link
    crystals: Crystal
    losses: list[tuple[np.random.Generator, int]]

    def of(self, node: int) -> Link:
        """That node's alone."""
        return Link(*(column.item(node) for column in self.each))

    def lose_frame(self, is_heard: NDArray[np.bool_]) -> None:
        """Strike out the nodes at which the next frame fades."""
        if self.losses:
            lossy = self.each.frame_loss > 0
            draws = np.concatenate([rng.random(size) for rng, size in self.losses])
            is_heard[lossy] &= draws >= self.each.frame_loss[lossy]


def draw_links(scene: Scene, seed: int, as_on_a_whole_lab: bool) -> Links:
    """Those that the seed gives."""
    alone = replace(scene, radios={BASESTATION: scene.radios[BASESTATION]})
    world = World(scene if as_on_a_whole_lab else alone, seed)
    station = world.radios[BASESTATION]
    runs = list(_one_by_one(world) if as_on_a_whole_lab else _in_bulk(scene, seed))
    sizes = [run.size for run in runs]
    crystals = [station.oscillator.crystal, *(run.crystal for run in runs)]
    return Links(
        station,
        Link(*_joined([_link(run, station, scene.air) for run in runs], sizes)),
        Crystal(*_joined(crystals, [1, *sizes])),
        [(run.losses, run.size) for run in runs if run.config.frame_loss],
    )


def _one_by_one(world: World) -> Iterator[_Alike]:
    for node in list(world.radios.values())[1:]:
        ray = world.channel.as_one_ray(node.number)
        yield _Alike(1, node.config, node.oscillator.crystal, node.front_end, ray, node.losses)


def _in_bulk(scene: Scene, seed: int) -> Iterator[_Alike]:
    rng, air = np.random.default_rng([seed, 5]), scene.air
    for _, run in groupby(list(scene.radios)[1:], lambda name: id(scene.radios[name])):
        name, *others = run
        config, size = scene.radios[name], 1 + len(others)
        crystal = Crystal.drawn(config, air.frequency, rng, size)
        front_end = FrontEnd(config, rng, (size,), scene.noise_rises_db.get(name, 0.0))
        ray = draw_rays(config, size, air, rng, scene.snrs_db.get(name, (0.0, 0.0)))
        yield _Alike(size, config, crystal, front_end, ray, rng)


def _link(nodes: _Alike, station: Hardware, air: AirConfig) -> Link:
    own, ours, ray = nodes.config, station.config, nodes.ray
    crystal, stations_crystal = nodes.crystal, station.oscillator.crystal
    delay = ray.delay_samples / air.samples_per_symbol
    bend = np.clip(delay.imag, -_MOST_BEND_SYMBOLS, _MOST_BEND_SYMBOLS)
    pipelines = (own.pipeline_delay + ours.pipeline_delay) * air.symbol_rate
    up_rad = np.angle(ray.gain) + crystal.tx_phase_rad - stations_crystal.rx_phase_rad
    down_rad = np.angle(ray.gain) + stations_crystal.tx_phase_rad - crystal.rx_phase_rad
    size = filter_size(own) + filter_size(ours)
    jitters_rad = [math.tau * each.jitter_cycles for each in (crystal, stations_crystal)]
    image = abs(nodes.front_end.tx_image).astype(float)
    arriving = (abs(ray.gain) * ray.down * TX_RMS * nodes.front_end.gain) ** 2
    return Link(
        amplitude=abs(ray.gain) * ray.up * TX_RMS,
        mean_amplitude=ray.mean_gain * ray.up * TX_RMS,
        down_snr=arriving * air.samples_per_symbol / nodes.front_end.noise_power,
        distortion=size**2 + sum(each**2 for each in jitters_rad),
        delay=2 * delay.real + pipelines + 1j * bend,
        timing_jitter=own.timing_jitter * air.symbol_rate,
        one_way_cycles=up_rad / math.tau,
        round_trip_cycles=(up_rad + down_rad) / math.tau,
        filter_size=size,
        jitter_cycles=np.hypot(jitters_rad[0], image) / math.tau,
        frame_jitter_rad=math.hypot(*jitters_rad),
        assumed_walk=assumed_walk((ours.stated_stability, own.stated_stability), air.frequency),
        fades=own.environment == "rayleigh",
        is_scattered=own.environment == "indoor" and not own.ideal,
        frame_loss=own.frame_loss,
    )


def _joined(runs: Sequence[tuple[Any, ...]], sizes: Sequence[int]) -> Iterator[NDArray[Any]]:
    """An array for each field of the runs, in which a single number stands for all of its run."""
    for field in zip(*runs, strict=True):
        yield np.concatenate([np.full(n, each) for each, n in zip(field, sizes, strict=True)])


def rounding_cycles(scale: float, samples_per_symbol: int) -> float:
    """A transmitter's 12 bits, as the phase jitter of equal power in a burst of that `scale`."""
    return math.sqrt(ROUNDING_POWER / samples_per_symbol) / (TX_RMS * scale) / math.tau
