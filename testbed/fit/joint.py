"""Fit every receiver's ACK to the collision at once, by least squares."""

from collections.abc import Callable
from functools import cache

from testbed.codes import Codebook
from testbed.codes.book import require_book
from testbed.fit import reference
from testbed.fit.codebooks import require_fittable
from testbed.fit.result import Fit
from testbed.link.window import AckWindow, require_window
from testbed.runtime.jit import why_not_compiled


def joint_fit(window: AckWindow, book: Codebook) -> Fit:
    """Fit all N ACKs at once, by least squares.

    After the matched filter, symbol k of the window is modelled as

        z[k] = dc + sum_i g_i exp(2 pi j d_i t_k) sum_m s_i[m] rc(k - m - tau_i) + noise

    with the symbols s_i as sent, the raised cosine rc, a complex gain g_i, a delay tau_i in
    symbols, and a drift d_i in cycles over the ACK, through which t runs from -1/2 to 1/2.
    Interference, echoes and the receiver's compression are allowed for where they show.

    >>> import testbed
    >>> book = testbed.codebook("walsh", 3)
    >>> window = testbed.collide(book, replying=[2], snr_db=25, delays_symbols=[0.2], seed=1)
    >>> round(float(joint_fit(window, book).delays_symbols[1]), 1)
    0.2
    """
    require_fittable(require_book(book))
    require_window(window).require(book)
    return compiled_fit()(window, book) or reference.fit(window, book)


@cache
def compiled_fit() -> Callable[[AckWindow, Codebook], Fit | None]:
    """The kernel, which takes clean windows. The first call loads it, and may compile it."""
    if why_not_compiled():
        return lambda _window, _book: None
    from testbed.fit import kernel

    return kernel.fit
