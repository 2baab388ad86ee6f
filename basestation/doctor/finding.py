"""One line of the doctor's report."""

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Finding:
    """`detail` says what was seen and, for a failure, how to mend it."""

    check: str
    subject: str
    ok: bool
    detail: str
    data: dict[str, Any] = field(default_factory=dict)
