"""The joint fit of one window, in plain NumPy and double precision. This is its definition."""

from dataclasses import replace

import numpy as np

from testbed.codes import Codebook
from testbed.dsp.kernels import Floats, Mask, energy, padded, power, windows
from testbed.fit import statistics, terms
from testbed.fit.codebooks import plain_leverage
from testbed.fit.model import ACK, MARGIN, Model, Observation
from testbed.fit.result import Fit
from testbed.fit.solve import Solution
from testbed.fit.whitening import Whitener, estimate_whitener
from testbed.link.window import AckWindow

LENIENT_PASSES, MAX_PASSES = 2, 12
MAX_STEP, MAX_DELAY = 0.3, 1.0
TOLERATED_SHARE_OF_NOISE = 0.1
_STEADY = 0.03
"""A revised model has settled once its gains' variances move by less than this."""
_FIRST_ECHO_POWER, _LEAST_ECHO_POWER = 0.1, 1e-4
"""The prior on a node's echoes, against its main path: at first, and at the least."""


def fit(window: AckWindow, book: Codebook) -> Fit:
    """Filter the samples, settle on a model, allow for compression, and test each gain."""
    seen, scale = observe(window, book)
    model, settled = settle(seen)
    final, distortion = settled, 0.0
    if terms.could_mix(seen, model):
        term, whole_energy = terms.compression_term(seen, model, settled)
        all_terms = settled.terms | {"compression": term}
        final = Solution(seen.received, all_terms, settled.whitener, earlier=settled)
        if statistics.compression_evidence(model, final) > statistics.CLEAR_COMPRESSION:
            distortion = energy(final["compression"]) * whole_energy / book.ack_symbols
    model = replace(model, gains=final["gain"].view(complex))
    ratios, freedom, variances = statistics.f_ratios(seen, model, settled, final)
    offsets = _glanced(seen, model, final, (ratios > terms.PROMISING) & ~model.strong)
    dc = complex(*final["dc"])
    misfit = None
    if model.whitener:
        unwhitened = seen.received - final.coefficients @ final.columns
        misfit = (unwhitened[ACK] * scale).astype(np.complex64)
    return Fit(
        *(model.gains * scale, offsets[:, 0], offsets[:, 1]),
        *(ratios, freedom, variances * scale**2),
        whitener=model.whitener,
        dc=dc * scale,
        received=((seen.received - dc * seen.dc_shape)[ACK] * scale).astype(np.complex64),
        residual=(final.misfit[ACK] * scale).astype(np.complex64),
        noise_power=model.noise * scale**2,
        model_error_power=statistics.model_error(settled) * scale**2,
        compression_power=distortion * scale**2,
        misfit=misfit,
    )


def observe(window: AckWindow, book: Codebook) -> tuple[Observation, float]:
    """The matched filter's output, and the scale that was taken off it."""
    received, dc_shape = window.filtered(np.arange(book.ack_symbols + 2.0 * MARGIN) - MARGIN)
    scale = max(float(abs(received).max()), 1e-30)
    sent = padded(book.symbols(window.cover) * 1.0, MARGIN + terms.REACH)
    symbols = received.astype(complex) / scale, dc_shape.astype(complex)
    quiet_noise = (window.noise_power or 0) / scale**2
    lagged = windows(sent, len(received))
    return Observation(*symbols, book, lagged, window.rolloff, quiet_noise), scale


def settle(seen: Observation) -> tuple[Model, Solution]:
    """Solve, and learn from the solution, until another pass would change little."""
    count = seen.book.receivers
    model = Model(
        gains=np.zeros(count, complex),
        variances=plain_leverage(seen.book).variance,
        offsets=np.zeros((count, 2)),
        strong=np.zeros(count, bool),
        echo_powers=np.zeros(count),
        whitener=Whitener(),
        free_shares=np.ones(len(seen.received)),
    )
    while True:
        chosen = {"gain": terms.gain_term(seen, model), "dc": terms.dc_term(seen)}
        chosen["offset"] = terms.offset_term(seen, model, model.strong)
        if model.echo_powers.any():
            chosen["echo"] = terms.echo_term(seen, model)
        solution = Solution(seen.received, chosen, model.whitener)
        before, model = model, _learned(seen, model, solution)
        is_settled = model.passes == MAX_PASSES or _has_settled(before, model, solution)
        if is_settled and model.is_revised:
            return model, solution
        # Until delays and drifts are fitted, their leakage would pass for interference.
        if is_settled or model.is_revised:
            model = _revised(seen, model, solution)
            if not model.is_revised:
                return model, solution
        model = _with_strong_nodes(seen, model)


def _learned(seen: Observation, model: Model, solution: Solution) -> Model:
    """The same terms, with the solution's estimates."""
    free_shares, noise = statistics.noise_left(seen, model, solution)
    model = replace(
        model,
        gains=solution["gain"].view(complex),
        offsets=_moved(model.offsets, model.strong, solution["offset"]),
        free_shares=free_shares,
        noise=noise,
        passes=model.passes + 1,
    )
    if model.is_revised:
        variances = solution.variances[solution.layout["gain"]].reshape(-1, 2).mean(1)
        model = replace(model, variances=variances, echo_powers=_echo_powers(model, solution))
    return model


def _has_settled(before: Model, model: Model, solution: Solution) -> bool:
    """Whether the strong nodes stay the same, and the last step was lost in the noise."""
    is_in_doubt = model.strong & (model.strengths <= terms.STRONG)
    if (is_in_doubt | (_earning_offsets(model) != model.strong)).any():
        return False
    if model.is_revised:
        change = model.noise * model.variances / (before.noise * before.variances)
        return model.passes > LENIENT_PASSES + 1 and bool(abs(change - 1).max() < _STEADY)
    # The first term that Gauss-Newton leaves out has an amplitude of about |g| (2 step)^2.
    left_out = power(before.gains[model.strong]).repeat(2) @ (2 * solution["offset"]) ** 4
    return bool(left_out <= TOLERATED_SHARE_OF_NOISE * model.noise)


def _revised(seen: Observation, model: Model, solution: Solution) -> Model:
    """With a whitener and with echoes, as far as the misfit shows a need for them."""
    unwhitened = seen.received - solution.coefficients @ solution.columns
    echo_powers, least = model.echo_powers, statistics.model_error(solution)
    whitener = estimate_whitener(
        unwhitened, model.whitener.weights, model.free_shares, least, any(echo_powers)
    )
    # Interference that has yet to be taken out would pass for echoes.
    may_look = not echo_powers.any() and (model.is_revised or not whitener)
    if may_look and terms.shows_echoes(seen, model, solution):
        echo_powers = _FIRST_ECHO_POWER * power(model.gains)
    if not model.is_revised and (whitener or echo_powers.any()):
        model = replace(model, is_revised=True, passes=1)
    return replace(model, whitener=whitener, echo_powers=echo_powers)


def _with_strong_nodes(seen: Observation, model: Model) -> Model:
    """Only those get offsets and echoes. Fitted to noise, these would inflate a silent row."""
    strong = _earning_offsets(model)
    model = replace(model, strong=strong, offsets=model.offsets * strong[:, None])
    first = _FIRST_ECHO_POWER * power(model.gains) * model.echo_powers.any()
    echo_powers = np.where(model.echo_powers > 0, model.echo_powers, first)
    return replace(model, echo_powers=echo_powers * terms.may_echo(seen, model))


def _earning_offsets(model: Model) -> Mask:
    return model.strengths > (terms.PROMISING if model.passes <= LENIENT_PASSES else terms.STRONG)


def _echo_powers(model: Model, solution: Solution) -> Floats:
    """Each prior becomes its coefficients' energy, over the number that the data determines.

    MacKay, Bayesian Interpolation, Neural Computation 4(3), 1992.
    """
    echoing, powers = model.echo_powers > 0, model.echo_powers.copy()
    if echoing.any():
        determined = 1 - solution.stiffness * solution.variances
        counts = determined[solution.layout["echo"]].reshape(echoing.sum(), -1).sum(axis=1)
        energies = power(solution["echo"]).reshape(echoing.sum(), -1).sum(axis=1)
        least = _LEAST_ECHO_POWER * power(model.gains[echoing])
        powers[echoing] = np.maximum(2 * energies / np.maximum(counts, 0.1), least)
    return powers


def _glanced(seen: Observation, model: Model, final: Solution, weak: Mask) -> Floats:
    """The offsets, with one step for each weak node. That is for the report, and changes no fit."""
    slopes = model.whitener(terms.offset_term(seen, model, weak).columns)[:, ACK]
    steps = (slopes @ final.misfit[ACK].conj()).real / power(slopes).sum(axis=1)
    return _moved(model.offsets, weak, steps)


def _moved(offsets: Floats, which: Mask, steps: Floats) -> Floats:
    moved = offsets.copy()
    moved[which] += steps.reshape(-1, 2).clip(-MAX_STEP, MAX_STEP)
    moved[:, 0] = moved[:, 0].clip(-MAX_DELAY, MAX_DELAY)
    return moved
