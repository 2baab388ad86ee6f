"""Recorded ACK windows, for a decoder of one's own."""

from collections.abc import Iterator
from os import PathLike
from warnings import warn

from testbed.codes import Codebook
from testbed.link.window import AckWindow


def read_acks(
    path: str | PathLike[str], *, with_replies: bool = False
) -> Iterator[tuple[Codebook, AckWindow]]:
    """Each ACK window of a SigMF recording, with its codebook, in the order recorded.

    `path` is an archive, either file of a pair, or a folder that holds one recording. A code
    that is not built in must have been registered.

    Each window is what the decoder was given live, so it ends before any symbols of an experiment.
    `with_replies` keeps those, for `window.filtered`. A verdict on such a window may differ from
    the live one, as when the symbols clip.

    A damaged recording gives a warning. Windows past the end of the data are left out, and a
    window that holds NaN comes with those samples blanked and the `fault` "gap".

    >>> import testbed
    >>> for book, window in read_acks("capture.sigmf"):
    ...     print(testbed.JointDecoder(book).decode(window).acknowledged)
    (1, 2)
    (1, 2)
    (1, 2)
    """
    # A node has no sigmf package, and may still import a user's file that names this function.
    from testbed.recording.acks import find_acks, open_sigmf

    with open_sigmf(path) as recording:
        for ack in find_acks(recording):
            for warning in recording.take_warnings():
                warn(f"{recording.path}: {warning}", stacklevel=2)
            yield ack.book, ack.window if with_replies else ack.decoded_part
