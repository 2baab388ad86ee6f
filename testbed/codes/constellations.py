"""Gray-coded constellations, and a search for those on which the collision code still works."""

from itertools import product

import numpy as np
from numpy.typing import NDArray

from testbed.codes import collision


def _by_bits(points: NDArray[np.complex128]) -> NDArray[np.complex128]:
    places = np.arange(len(points))
    return points[np.argsort(places ^ places >> 1)]


def _pam(size: int) -> NDArray[np.complex128]:
    return _by_bits(np.arange(1 - size, size, 2).astype(complex))


def _qam(side: int) -> NDArray[np.complex128]:
    return np.add.outer(_pam(side), 1j * _pam(side)).ravel()


def _psk(size: int) -> NDArray[np.complex128]:
    return _by_bits(np.exp(2j * np.pi * np.arange(size) / size))


CONSTELLATIONS = {
    "BPSK": _pam(2),
    "QPSK": _qam(2),
    "8-PSK": _psk(8),
    "16-PSK": _psk(16),
    "4-PAM": _pam(4),
    "8-PAM": _pam(8),
    "16-QAM": _qam(4),
    "64-QAM": _qam(8),
}


def bits_per_symbol(name: str) -> int:
    """Of that constellation."""
    return len(CONSTELLATIONS[name]).bit_length() - 1


def map_bits(bits: NDArray[np.uint8], name: str) -> NDArray[np.complex128]:
    """Rows of bits to rows of points. Each point's bits come most significant first."""
    width = bits_per_symbol(name)
    numbers = bits.reshape(len(bits), -1, width) @ (1 << np.arange(width)[::-1])
    return np.asarray(CONSTELLATIONS[name][numbers])


def search(name: str, receivers: int) -> tuple[int, int]:
    """Try all 2^N - 1 sets on a noiseless, aligned channel, in the paper's column order.

    The sum is sliced to the nearest point, and a tie goes to the lowest bits. Returns how many
    distinct patterns there are, and in how many sets the members correlate best with theirs,
    which is what lets the majority decoder do without a table.
    """
    points, width = CONSTELLATIONS[name], bits_per_symbol(name)
    words = collision.codewords(receivers)
    whole_symbols = np.arange(-(-words.shape[1] // width) * width) % words.shape[1]
    symbols = map_bits(words[:, whole_symbols], name)
    sets = np.array(list(product((False, True), repeat=receivers)))[1:]
    sliced = np.argmin(abs((sets @ symbols)[..., None] - points).round(9), axis=-1)
    scores = (points[sliced] @ symbols.conj().T).real.round(9)
    ranked = np.where(sets, scores, np.inf).min(axis=1) > np.where(sets, -np.inf, scores).max(
        axis=1
    )
    return len(np.unique(sliced, axis=0)), int(ranked.sum())
