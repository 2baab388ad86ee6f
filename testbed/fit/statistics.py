"""How much noise a solution leaves, and how far each gain stands out of it."""

import numpy as np

from testbed.dsp.kernels import Floats, energy, power
from testbed.fit import corrections
from testbed.fit.codebooks import Leverage, is_large_and_orthogonal, plain_leverage
from testbed.fit.model import ACK, Model, Observation
from testbed.fit.solve import Solution
from testbed.fit.whitening import excess_variance

DYNAMIC_RANGE, LEAST_NOISE = 1e-5, 1e-12
"""No pulse model is truer than -50 dB, so noise is never taken to be lower than that."""
GAIN_FLOOR = 1e-6
"""No gain is ever surer than -60 dB: a long ACK averages out noise, but not an IQ image."""
LEAST_FREE_SHARE = 0.05
IMPROPER = 4.0
"""Circular noise passes this, a chi-square of 2 degrees, in one window of 7."""
CLEAR_COMPRESSION = 8.0
"""Noise gives that much evidence in at most one window of 3,000."""


def model_error(solution: Solution) -> float:
    """The least noise that the fit believes."""
    return max(DYNAMIC_RANGE * energy(solution["gain"]), LEAST_NOISE)


def noise_left(seen: Observation, model: Model, solution: Solution) -> tuple[Floats, float]:
    """The (K,) share of each symbol's noise that is left unfitted, and so the noise itself.

    A symbol gives up its leverage, the diagonal of X^T C X. In a plain fit all give up the same.
    """
    length, skipped = seen.book.ack_symbols, model.whitener.skipped
    used, free = ACK, np.full(len(seen.received), 1 - len(solution.columns) / 2 / length)
    if model.is_revised:
        leverage = solution.leverages()
        # Each of a filter's taps both shrinks the misfit, and adds to the gains' errors.
        free = (1 - leverage.reshape(-1, 2).mean(axis=1)) * (1 - 2 * skipped / length)
        used = slice(skipped, None)
    free = np.maximum(free, LEAST_FREE_SHARE)
    return free, max(energy(solution.misfit[used]) / float(free[used].sum()), model_error(solution))


def f_ratios(
    seen: Observation, model: Model, settled: Solution, final: Solution
) -> tuple[Floats, Floats, Floats]:
    """Each gain's g^T C^-1 g over its own noise, the degrees of freedom, and its variance.

    Interference is seldom steady or circular. So a node's noise is measured on the symbols that
    its estimate draws on and, if it is improper, along that node's own phase.
    """
    leverage, residual = plain_leverage(seen.book), final.misfit[ACK]
    if model.is_revised:
        weights = settled.covariance("gain")[::2] @ settled.design
        leverage = Leverage.of(weights.view(complex).conj()[:, ACK])
    excess = excess_variance(model.whitener, residual)
    free_share = leverage.shares @ model.free_shares[ACK] / excess
    noise, pseudo = leverage.shares @ power(residual), leverage.squares @ residual**2
    symbols = leverage.symbols * free_share
    is_improper = (symbols * power(pseudo) > IMPROPER * noise**2) | bool(model.whitener)
    along_gain = noise + is_improper * (pseudo * np.exp(-2j * np.angle(model.gains))).real

    blocks, pairs = gain_covariances(seen, model, settled, final), final["gain"].reshape(-1, 2, 1)
    distances = (pairs * np.linalg.solve(blocks, pairs)).sum(axis=(1, 2))
    variances = blocks.trace(axis1=1, axis2=2) / 2
    floor = model_error(settled) * np.maximum(GAIN_FLOOR / DYNAMIC_RANGE / variances, 1)
    # Circular noise is measured on I and Q together, which doubles its degrees of freedom.
    return (
        distances / np.maximum(along_gain / free_share, floor),
        symbols * (2 - is_improper),
        variances * np.maximum(noise / free_share, floor),
    )


def gain_covariances(seen: Observation, model: Model, settled: Solution, final: Solution) -> Floats:
    """(N, 2, 2): each gain's block of C, with what the term for compression adds to it."""
    count = seen.book.receivers
    if is_large_and_orthogonal(seen.book) and not model.is_revised:
        blocks = expected_variances(settled)[:, None, None] * np.eye(2)
    else:
        among_gains = settled.covariance("gain", "gain").reshape(count, 2, count, 2)
        blocks = np.einsum("iaib->iab", among_gains)
    if "compression" not in final.terms:
        return np.asarray(blocks)
    cross = final.covariance("gain", "compression").reshape(count, 2, 2)
    own = final.covariance("compression", "compression")
    added = cross @ np.linalg.inv(own) @ cross.swapaxes(1, 2)
    # What a cubic misses grows with the compression. A whitened window has allowances of its own.
    share = 0 if model.whitener else min(compression_evidence(model, final) / CLEAR_COMPRESSION, 1)
    return np.asarray(blocks + added * (1 + share * (corrections.COMPRESSION_CAUTION**2 - 1)))


def expected_variances(solution: Solution) -> Floats:
    """For a large code, whose inverse would cost more than all the rest of the fit.

    Beside m orthogonal columns in n observations, d random ones raise each variance by
    1 + d / (n - m - d - 1), which is the mean of an inverse Wishart matrix.
    """
    diagonal, offsets = solution.normal.diagonal(), solution.layout["offset"]
    others = (1 - solution.stiffness / diagonal)[offsets].sum()
    spare = solution.design.shape[1] - offsets.start - others - 1
    rise = 1 + corrections.CROWDING * others / spare
    return np.asarray(rise / diagonal[solution.layout["gain"]][::2])


def compression_evidence(model: Model, final: Solution) -> float:
    """That term's own F ratio."""
    bend, covariance = final["compression"], final.covariance("compression", "compression")
    return float(bend @ np.linalg.solve(covariance, bend)) / model.noise
