"""Find the broadcast frames in a recording, at any sample rate and tuning."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain, count, pairwise

import numpy as np

from testbed.dsp.channeliser import SAMPLES_PER_SYMBOL, Channels
from testbed.dsp.kernels import Samples
from testbed.link.frame import Frame
from testbed.link.monitor import TwoMonitors
from testbed.recording.reader import Recording

SAMPLES_PER_SYMBOL_RANGE = (1.5, 4096)
_SAME_END_SYMBOLS = 2
_BLOCK_SAMPLES, _TAIL_SAMPLES = 1 << 15, 1 << 12
_DC_PIECES, _DC_SAMPLES = 15, 1 << 14


@dataclass(frozen=True)
class Search:
    """Frequencies are in cycles a sample of the recording.

    `tuning` is the carrier's distance from the recording's centre. The search covers it and its
    mirror image, where frames lie if I and Q are swapped. The whole band is searched without
    it, or if `everywhere`. `carrier` is the carrier's own frequency, if that is known.
    """

    samples_per_symbol: float
    tuning: float | None = None
    carrier: float | None = None
    everywhere: bool = False


@dataclass(frozen=True)
class Sighting:
    """A frame, the sample at which its last symbol peaked, and its offset from the tuning."""

    frame: Frame
    end_sample: float
    offset: float
    snr_db: float


def sniff(
    recording: Recording, search: Search, is_wanted: Callable[[Sighting], bool] = lambda _: True
) -> Iterator[Sighting]:
    """Every frame that passes its CRC, of any network, in the order in which they end.

    If it is seen in several places at once, one that `is_wanted` wins, and then the strongest.
    """
    per_symbol = search.samples_per_symbol
    waiting: list[Sighting] = []
    for searched, sightings in _search(recording, search):
        for new in sightings:
            # Channels overlap, and a receiver's IQ image repeats a frame across the centre.
            near = _SAME_END_SYMBOLS * per_symbol
            twins = [
                old
                for old in waiting
                if old.frame == new.frame and abs(old.end_sample - new.end_sample) < near
            ]
            best = max([*twins, new], key=lambda sighting: (is_wanted(sighting), sighting.snr_db))
            waiting = [*(old for old in waiting if old not in twins), best]
        waiting.sort(key=lambda sighting: sighting.end_sample)
        while waiting and waiting[0].end_sample < searched:
            yield waiting.pop(0)
    yield from waiting


def _search(recording: Recording, search: Search) -> Iterator[tuple[float, list[Sighting]]]:
    """After each block: the sample after which all further frames end, and the frames found."""
    per_symbol, tuning = search.samples_per_symbol, search.tuning or 0.0
    if per_symbol in range(2, SAMPLES_PER_SYMBOL + 1):
        step, centres, blocks = 1.0, [0.0], _as_recorded(recording)
    else:
        channels = Channels(per_symbol)
        edge, ours = channels.nearest(0.5), channels.nearest(tuning)
        everywhere = search.everywhere or search.tuning is None
        numbers = range(-edge, edge + 1) if everywhere else sorted({ours, -ours})
        step, centres = channels.step, [channels.centre(number) for number in numbers]
        # In the centre channel, the demodulator takes DC out more exactly than this can.
        dc = _dc(recording) if any(numbers) else 0j
        blocks = channels.split(lambda start, size: recording.read(start, size, dc), numbers)
    carrier = search.carrier and search.carrier * step
    monitors = [TwoMonitors(per_symbol / step, carrier, (tuning - c) * step) for c in centres]
    for start, block in blocks:
        sightings = [
            Sighting(
                frame=heard.frame,
                end_sample=(heard.end_index + heard.end_fraction) * step,
                offset=heard.cfo_hz / step + centre - tuning,
                snr_db=heard.snr_db,
            )
            for monitor, centre, samples in zip(monitors, centres, block, strict=True)
            for heard in monitor.feed(start, samples)
        ]
        searched = min(monitor.searched_until for monitor in monitors) * step
        yield searched, sightings
        # The zeros past the end let a monitor give up on a cut frame, and search inside it.
        if searched >= recording.sample_count:
            return


def _as_recorded(recording: Recording) -> Iterator[tuple[int, Samples]]:
    """As Channels.split. The zeros begin a block, so that they do not hide the last one's DC."""
    end = recording.sample_count
    for start, stop in pairwise(chain(range(0, end, _BLOCK_SAMPLES), count(end, _TAIL_SAMPLES))):
        yield start, recording.read(start, stop - start)[None]


def _dc(recording: Recording) -> complex:
    """The receiver's DC, as the median of pieces from all through the recording."""
    size = min(_DC_SAMPLES, recording.sample_count)
    starts = np.linspace(0, recording.sample_count - size, _DC_PIECES).astype(np.int64)
    means = np.array([recording.read(int(start), size).mean() for start in starts])
    return complex(np.median(means.real), np.median(means.imag))
