"""What the decoder saw in a round, packed small enough to keep for every round.

Little-endian float32 (gain I, gain Q, statistic, threshold) for each receiver, then float16
(I, Q) for each of the first symbols. Where there was no joint fit, the first four are NaN.
"""

import cmath
import json
import math
from statistics import median

import numpy as np

from basestation.models import Evidence, RoundDetail
from testbed.decoders import Decoding
from testbed.dsp.kernels import amplitude, decibels

SYMBOLS_KEPT = 140
_FLOAT16_MAX = 65504


def pack(decoding: Decoding, receivers: int) -> bytes:
    """The trace of a round."""
    rows = np.full((receivers, 4), np.nan)
    for identifier, m in decoding.links.measurements.items():
        gain = cmath.rect(amplitude(m.snr_db), m.phase_rad)
        rows[identifier - 1] = gain.real, gain.imag, m.statistic, m.threshold
    waveform = decoding.received[:SYMBOLS_KEPT].view(np.float32).clip(-_FLOAT16_MAX, _FLOAT16_MAX)
    return np.array(rows, "<f4").tobytes() + waveform.astype("<f2").tobytes()


def detail(record: str, trace: bytes, receivers: list[str]) -> RoundDetail:
    """A stored round with its trace unpacked."""
    fields = json.loads(record)
    receivers = receivers if fields.get("addressed") is None else fields["addressed"]
    rows = np.frombuffer(trace, "<f4", 4 * len(receivers)).reshape(-1, 4)
    waveform = np.frombuffer(trace, "<f2", offset=rows.nbytes).astype(float).reshape(-1, 2)
    evidence, thresholds_db = {}, []
    for name, (i, q, statistic, threshold) in zip(receivers, rows.tolist(), strict=True):
        if math.isnan(threshold):
            continue
        snr_db = decibels(i * i + q * q)
        evidence[name] = Evidence(
            gain=(round(i, 3), round(q, 3)),
            statistic=round(statistic, 3),
            threshold=round(threshold, 3),
            snr_db=round(snr_db, 2),
            passed=statistic > threshold,
        )
        # A statistic grows in proportion to the gain's power.
        thresholds_db.append(snr_db + decibels(threshold) - decibels(statistic))
    return RoundDetail(
        **fields,
        waveform=waveform.round(2).tolist(),
        evidence=evidence,
        threshold_db=round(median(thresholds_db), 2) if evidence else None,
    )
