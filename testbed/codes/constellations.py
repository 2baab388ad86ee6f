"""Gray-coded constellations."""

import numpy as np
from numpy.typing import NDArray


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
    """How many bits a point of that constellation carries."""
    return len(CONSTELLATIONS[name]).bit_length() - 1


def map_bits(bits: NDArray[np.uint8], name: str) -> NDArray[np.complex128]:
    """Rows of bits to rows of points. Each point's bits come most significant first."""
    width = bits_per_symbol(name)
    numbers = bits.reshape(len(bits), -1, width) @ (1 << np.arange(width)[::-1])
    return np.asarray(CONSTELLATIONS[name][numbers])
