"""Errors that a user can act on. Every message names the cause and the remedy."""

from collections.abc import Iterable
from difflib import get_close_matches


class TestbedError(Exception):
    """A failure that is shown as its message alone, with no traceback."""

    __test__ = False  # pytest would otherwise collect it by name from users' test modules
    exit_code = 1


class InputError(TestbedError):
    """A file, flag or request is wrong. `field` names the option at fault, if there is one."""

    exit_code = 2

    def __init__(self, message: str, field: str | None = None) -> None:
        super().__init__(message)
        self.field = field


class RadioError(TestbedError):
    """A radio could not be opened, or stopped working."""


def suggest(word: str, choices: Iterable[str]) -> str:
    """Return a sentence that offers the nearest choice, or else the first dozen."""
    known = {choice.casefold(): choice for choice in choices}
    if near := get_close_matches(word.casefold(), known, n=1):
        return f"Did you mean '{known[near[0]]}'?"
    listed = list(known.values())
    return f"Use one of: {', '.join(listed[:12])}{', ...' if len(listed) > 12 else ''}."
