"""Errors that a user can act on. Every message names the cause and the remedy."""

import os
import sys
import sysconfig
import traceback
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from difflib import get_close_matches
from pathlib import Path


class TestbedError(Exception):
    """A failure that is shown as its message alone, with no traceback."""

    __test__ = False  # pytest would otherwise collect it by name from users' test modules
    exit_code = 1


class InputError(TestbedError, ValueError):
    """A file, flag, request or argument is wrong. The message gives the cause and the remedy.

    `field` names the option at fault, if there is one.

    >>> import testbed
    >>> try:
    ...     testbed.codebook("collision", 20)
    ... except InputError as error:
    ...     print(error)
    the collision code serves 1 to 15 receivers, not 20. Use the walsh code.
    """

    exit_code = 2

    def __init__(self, message: str, field: str | None = None) -> None:
        super().__init__(message)
        self.field = field


class RadioError(TestbedError):
    """A radio could not be opened, or stopped working."""


class UserCodeError(TestbedError):
    """A user's registered code raised an exception. The message holds its traceback."""


class Cancelled(BaseException):
    """The user asked for a trial to stop. An experiment's `except Exception` lets this pass."""


_calls: list[tuple[str, object]] = []
_is_blaming = ContextVar("is_blaming", default=True)
_OURS = tuple(
    f"{Path(__file__).parents[1] / name}{os.sep}" for name in ("testbed", "nodes", "basestation")
)
_BETWEEN = ("contextlib.py", "<string>")
"""Python's own frames between a user's and ours. The second is a dataclass's __init__."""
_LIBRARIES = ("<frozen ", sysconfig.get_path("stdlib"))
MAX_TRACEBACK = 8000


def current_call() -> tuple[str, object] | None:
    """The registered code that is running now, with a token that is new whenever it gets on."""
    return next(iter(_calls[-1:]), None)


def note_progress() -> None:
    """The registered code that is running has called us, so it does not hang."""
    _calls[:] = [(culprit, object()) for culprit, _ in _calls]


def is_blaming() -> bool:
    """False inside `unblamed`."""
    return _is_blaming.get()


@contextmanager
def unblamed() -> Iterator[None]:
    """Inside it `blame` does nothing, so that a debugger or a notebook sees the code as it is."""
    earlier = _is_blaming.set(False)
    try:
        yield
    finally:
        _is_blaming.reset(earlier)


class blame:
    """Around a call into registered code, which may be a user's.

    Our own errors pass, and an InputError is one of those if the code `may_refuse` its input. What
    the code prints goes to standard error, and so cannot spoil a command's JSON.

    It is a class because a generator would cost more than all the rest of a crowd's answers.
    """

    def __init__(self, culprit: str, may_refuse: bool = True) -> None:
        self._culprit, self._may_refuse = culprit, may_refuse

    def __enter__(self) -> None:
        self._is_on = _is_blaming.get()
        if self._is_on:
            _calls.append((self._culprit, object()))
            self._stdout, sys.stdout = sys.stdout, sys.stderr

    def __exit__(self, _kind: object, error: BaseException | None, _trace: object) -> None:
        if not self._is_on:
            return
        sys.stdout = self._stdout
        try:
            if error is not None:
                self._explain(error)
        finally:
            _calls.pop()

    def _explain(self, error: BaseException) -> None:
        """Raise another error in its place, or return to let it pass."""
        if isinstance(error, InputError):
            if self._may_refuse:  # As our own class, which any process can unpickle.
                raise InputError(str(error), error.field) from None
        elif isinstance(error, TestbedError | Cancelled | KeyboardInterrupt):
            return
        text = users_lines(traceback.extract_tb(error.__traceback__))
        text += shortened(
            "".join(traceback.format_exception_only(error)).rstrip(), MAX_TRACEBACK // 2
        )
        raise UserCodeError(f"{self._culprit} raised {type(error).__name__}.\n{text}") from None


def users_lines(frames: Sequence[traceback.FrameSummary]) -> str:
    """A traceback of the user's own frames, and of the last one, which may be in a library.

    Ours are left out, unless there are no others.
    """
    frames = [frame for frame in frames if not frame.filename.endswith(_BETWEEN)]
    theirs = [frame for frame in frames if not frame.filename.startswith(_OURS)] or frames
    # The first is the user's own method, even where their package is installed as a library.
    between = [frame for frame in theirs[1:-1] if not _is_in_a_library(frame.filename)]
    shown = [*theirs[:1], *between, *theirs[1:][-1:]]
    return "".join(["Traceback (most recent call last):\n", *traceback.format_list(shown)])


def _is_in_a_library(file: str) -> bool:
    is_installed = not {"site-packages", "dist-packages"}.isdisjoint(Path(file).parts)
    return is_installed or file.startswith(_LIBRARIES)


def shortened(error: object, most: int = MAX_TRACEBACK) -> str:
    """As valid Unicode. A long text loses its middle, since the cause stands at one end."""
    text = str(error).encode(errors="backslashreplace").decode()
    kept = most // 2 - 3
    return text if len(text) <= most else f"{text[:kept]}\n...\n{text[-kept:]}"


def suggest(word: str, choices: Iterable[str]) -> str:
    """Return a sentence that offers the nearest choice, or else the first dozen."""
    known = {choice.casefold(): choice for choice in choices}
    if near := get_close_matches(word.casefold(), known, n=1):
        return f"Did you mean '{known[near[0]]}'?"
    listed = list(known.values())
    return f"Use one of: {', '.join(listed[:12])}{', ...' if len(listed) > 12 else ''}."
