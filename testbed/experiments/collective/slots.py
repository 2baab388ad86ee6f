"""A few exact bytes from each receiver, in turn within one reply.

Each bit is the change of sign from one symbol to the next (differential BPSK), so that a slot can
be read however far its node's phase has drifted since the ACK.
"""

import zlib

import numpy as np

from testbed.dsp.kernels import Samples

_CRC_BYTES = 4


def slot_symbols(size: int, repeats: int) -> int:
    """For that many bytes: a reference, and then the bits of the bytes and of their CRC-32."""
    return (1 + 8 * (size + _CRC_BYTES)) * repeats


def most_bytes(symbols: int, repeats: int) -> int:
    """That fit in a slot of that length."""
    return (symbols // repeats - 1) // 8 - _CRC_BYTES


def fill(data: bytes, identifier: int, repeats: int) -> Samples:
    """A node's whole reply, which is silent until its slot."""
    bits = np.unpackbits(np.frombuffer(data + _crc(data), np.uint8))
    signs = np.cumprod(np.r_[1.0, 1.0 - 2.0 * bits])
    silence = np.zeros((identifier - 1) * slot_symbols(len(data), repeats))
    return np.concatenate([silence, np.repeat(signs, repeats)]).astype(np.complex64)


def read(symbols: Samples, receivers: int, repeats: int) -> list[bytes | None]:
    """Each receiver's bytes, or None where the CRC fails."""
    sums = symbols.reshape(receivers, -1, repeats).sum(axis=2)
    changes = (sums[:, 1:] * sums[:, :-1].conj()).real < 0
    rows = (row.tobytes() for row in np.packbits(changes, axis=1))
    return [r[:-_CRC_BYTES] if _crc(r[:-_CRC_BYTES]) == r[-_CRC_BYTES:] else None for r in rows]


def _crc(data: bytes) -> bytes:
    return zlib.crc32(data).to_bytes(_CRC_BYTES, "big")
