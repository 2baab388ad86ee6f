"""The steps of `Mixer` as kernels. This loads Numba."""

import numpy as np
from numpy.typing import NDArray

from testbed.dsp.kernels import Floats, Samples
from testbed.dsp.loops import Rails, f32, signal, signals, turn
from testbed.fast.carriers import KNOT_SYMBOLS, Doubles
from testbed.fast.mixing import TERMS, Mixer
from testbed.runtime.jit import kernel, part


class CompiledMixer(Mixer):
    """It passes over a node's silences, of which a slotted reply is mostly made."""

    def mix(
        self,
        symbols: Samples,
        bursts: Doubles,
        first: int,
        carriers: Doubles,
        first_knot: float,
        jitter: NDArray[np.float32],
        common_cycles: NDArray[np.float32],
    ) -> Samples:
        streams = np.empty((symbols.shape[1], TERMS), np.complex64)
        rails = symbols.view(np.float32)
        _mix(rails, bursts, first, carriers, first_knot, jitter, common_cycles, streams)
        return streams

    def shape(self, streams: Samples, taps: NDArray[np.float32], first: int, count: int) -> Samples:
        samples = np.empty(count * taps.shape[2], np.complex64)
        _shape(streams, taps, first, samples)
        return samples

    def crests(self, symbols: Samples) -> Floats:
        crests = np.empty(len(symbols))
        _crests(symbols.view(np.float32), crests)
        return crests


@part
def _energy(rails: Rails) -> float:
    total = f32(0)
    for k in range(len(rails)):
        total += rails[k] * rails[k]
    return float(total)


@part
def _add_piece(
    sums: Rails,
    at: int,
    rails: Rails,
    burst: Doubles,
    first: int,
    carrier: tuple[float, float],
    jitter: Rails,
    common: Rails,
    piece: Rails,
) -> None:
    """Symbols between two knots, where the carrier has a phase and a slope. `piece` is scratch."""
    _, amplitude, cycles, cycles_a_symbol, rest, bend, jitter_cycles, _, limit = burst
    count, own, most = len(rails) // 2, cycles + cycles_a_symbol * first, f32(limit)
    peak = f32(0)
    for k in range(count):
        i, q = rails[2 * k], rails[2 * k + 1]
        piece[0, k], piece[1, k], peak = i, q, max(peak, i * i + q * q)
    for k in range(count if peak > most * most else 0):
        i, q = piece[0, k], piece[1, k]
        if i * i + q * q > most * most:  # It is cut as it is sent, on the node's own carrier.
            c, s = turn(own + cycles_a_symbol * k)
            i, q = min(max(i * c - q * s, -most), most), min(max(i * s + q * c, -most), most)
            piece[0, k], piece[1, k] = i * c + q * s, q * c - i * s
    start, slope = f32((own - carrier[0]) % 1), f32(cycles_a_symbol - carrier[1])
    spread = f32(jitter_cycles)
    for k in range(count):
        c, s = turn(start + slope * f32(k) + spread * jitter[k] + common[k])
        i, q = piece[0, k], piece[1, k]
        piece[0, k], piece[1, k] = i * c - q * s, i * s + q * c
    weight = complex(amplitude)
    for term in range(TERMS):
        real, imaginary = f32(weight.real), f32(weight.imag)
        sum_i, sum_q = sums[term, 0, at:], sums[term, 1, at:]
        for k in range(count):
            sum_i[k] += real * piece[0, k] - imaginary * piece[1, k]
            sum_q[k] += real * piece[1, k] + imaginary * piece[0, k]
        weight *= complex(rest, bend)


@kernel(
    *("const f4[:,:]", "const f8[:,:]", "i8", "const f8[:,:]", "f8"),
    *("const f4[:]", "const f4[:]", "c8[:,:]"),
)
def _mix(
    rails: Rails,
    bursts: Doubles,
    first: int,
    carriers: Doubles,
    first_knot: float,
    jitter: Rails,
    common: Rails,
    streams: Samples,
) -> None:
    count = len(streams)
    sums, piece = signals(TERMS, count), np.empty((2, KNOT_SYMBOLS + 1), np.float32)
    for row in range(len(bursts)):
        burst, at = bursts[row], 0
        phases, own_jitter = carriers[int(burst[0])], jitter[int(burst[7]) + first :]
        while at < count:
            position = first_knot + (first + at) / KNOT_SYMBOLS
            knot = int(position)
            stop = min(at + max(int(np.ceil((knot + 1 - position) * KNOT_SYMBOLS)), 1), count)
            symbols = rails[row, 2 * at : 2 * stop]
            if _energy(symbols):
                gained = phases[knot + 1] - phases[knot]
                carrier = phases[knot] + (position - knot) * gained, gained / KNOT_SYMBOLS
                noises = own_jitter[at:], common[first + at :]
                _add_piece(sums, at, symbols, burst, first + at, carrier, *noises, piece)
            at = stop
    for k in range(count):
        for term in range(TERMS):
            streams[k, term] = complex(sums[term, 0, k], sums[term, 1, k])


@kernel("const c8[:,:]", "const f4[:,:,:]", "i8", "c8[:]")
def _shape(streams: Samples, taps: Rails, first: int, samples: Samples) -> None:
    _, lags, per_symbol = taps.shape
    count, at = len(samples) // per_symbol, first + lags // 2
    padded = signals(TERMS, count + lags - 1)
    for k in range(max(-at, 0), min(len(streams), count + lags - 1 - at)):
        for term in range(TERMS):
            value = streams[k, term]
            padded[term, 0, at + k], padded[term, 1, at + k] = value.real, value.imag
    for phase in range(per_symbol):
        total = signal(count)
        for term in range(TERMS):
            for lag in range(lags):
                tap = taps[term, lag, phase]
                for rail in range(2):
                    target, source = total[rail], padded[term, rail, lag:]
                    for n in range(count):
                        target[n] += tap * source[n]
        for n in range(count):
            samples[n * per_symbol + phase] = complex(total[0, n], total[1, n])


@kernel("const f4[:,:]", "f8[:]")
def _crests(rails: Rails, crests: Doubles) -> None:
    for row in range(len(rails)):
        squares = fourths = 0.0
        own = rails[row]
        for k in range(len(own) // 2):
            power = np.float64(own[2 * k] * own[2 * k] + own[2 * k + 1] * own[2 * k + 1])
            squares, fourths = squares + power, fourths + power * power
        crests[row] = fourths / (squares + 1e-300)
