"""Text for people: counts as a sentence has them, and users' text made safe for a terminal."""

import re

_STEERING = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")
"""Control characters but for tab and newline, those that reverse a line, and broken Unicode."""
_NAMES_LISTED = 12


def plural(count: int, word: str) -> str:
    """As in `1 frame` and `2 frames`."""
    return f"{count} {word}{'s' * (count != 1)}"


def harmless(text: str) -> str:
    """With each character that could steer a terminal spelt out, as JSON would spell it.

    So JSON stays valid, and means the same.
    """
    return _STEERING.sub(lambda found: f"\\u{ord(found[0]):04x}", text)


def listed(names: list[str]) -> str:
    """Names as a sentence has them."""
    if len(names) > _NAMES_LISTED:
        names = [*names[:_NAMES_LISTED], f"{len(names) - _NAMES_LISTED} more"]
    return " and ".join(filter(None, (", ".join(names[:-1]), names[-1])))
