"""Scored rounds on their way out of a trial: into its totals, its recording, and to its caller."""

import errno
import math
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from testbed.config.air import AirConfig
from testbed.errors import InputError, TestbedError
from testbed.experiments.values import keep, require_small
from testbed.rounds.live import LiveRound
from testbed.trial.tally import Tally
from testbed.trial.transcript import End

if TYPE_CHECKING:
    from testbed.recording.writer import AckWriter
    from testbed.trial.scribe import Scribe

MAX_NAMES = 200
"""Of recorded values. Each is a column of the CSV."""
NO_SPACE = (errno.ENOSPC, errno.EDQUOT)
_QUOTA_USED = "the quota is used up. Delete old captures, or raise --recording-quota."
_RECORDING_FULL = "its metadata has reached 256 MB. Run several shorter trials."
_RECORDING_DELETED = "This trial has no recording: its files were deleted while it ran."


class Journal:
    """A round goes to `on_round` once it is scored and the experiment has moved on from it.

    It then has its recorded values. If more are recorded later still, it goes to `on_amended`.
    If it `wants_verdicts`, a round that nobody has looked at is decoded too.
    """

    def __init__(
        self,
        receivers: tuple[str, ...],
        on_round: Callable[[LiveRound], None],
        on_amended: Callable[[LiveRound], None],
        wants_verdicts: bool = True,
    ) -> None:
        self._wants_verdicts = wants_verdicts
        self.tally = Tally(receivers)
        self.notes: list[str] = []
        self._on_round = on_round
        self._on_amended = on_amended
        self._scored: deque[LiveRound] = deque()
        self._handed = self._released = self._written = -1
        """The sequences of the last rounds that were so."""
        self._value_names: set[str] = set()
        self._writer: AckWriter | None = None
        self._scribe: Scribe | None = None
        self._recording_bytes = math.inf

    def open_recording(
        self,
        stem: Path,
        air: AirConfig,
        description: str,
        most_bytes: float,
        scribe: "Scribe | None" = None,
    ) -> None:
        """Have the windows go to that SigMF pair, and the scribe's transcript beside it."""
        from testbed.recording.writer import AckWriter

        self._writer = AckWriter(stem, air, description, scribe.trial_id if scribe else None)
        self._scribe, self._recording_bytes = scribe, most_bytes

    def close_recording(self, end: End | None = None) -> None:
        """Safe to call twice. A transcript without its `end` reads as one that was interrupted."""
        writer, self._writer = self._writer, None
        try:
            if writer and self._scribe and end:
                writer.transcribe(self._scribe.text_up_to(end))
        finally:
            if self._scribe:
                self._scribe.stop()
            if writer and not writer.close():
                self.notes.append(_RECORDING_DELETED)

    def add(self, live: LiveRound) -> None:
        """Take a scored round."""
        self._scored.append(live)
        self._write_released()

    def hold(self, live: LiveRound) -> None:
        """The experiment is given this round now."""
        self._handed = max(self._handed, live.frame.sequence)

    def release(self, everything: bool = False) -> None:
        """It has moved on from those that it was given."""
        self._released = 2**62 if everything else self._handed
        self._write_released()
        if everything:
            self.notes += self.tally.means.notes()

    def record(self, live: LiveRound, recorded: dict[str, Any]) -> None:
        """Add values to that round. Raises InputError for what cannot be stored."""
        new_names = recorded.keys() - self._value_names
        for name in new_names:
            keep(name, "the name of a value")
        if len(self._value_names) + len(new_names) > MAX_NAMES:
            raise InputError(
                f"a trial may record {MAX_NAMES} names. Put the rest in a list or dict."
            )
        after = live.values | {
            name: keep(value, f"the value {name}") for name, value in recorded.items()
        }
        require_small(
            sum(len(name) + kept.size for name, kept in after.items()), "a round's values"
        )
        self._value_names |= new_names
        before, live.values = live.values, after
        if live.frame.sequence <= self._written:
            for name, kept in before.items():
                self.tally.means.count(name, kept.value, times=-1)
            self._enter_values(live)
            self._on_amended(live)

    def _enter_values(self, live: LiveRound) -> None:
        """Only as the round is handed on, so that a mean is of what is stored."""
        for name, kept in live.values.items():
            self.tally.means.count(name, kept.value)

    def _write_released(self) -> None:
        while self._scored and self._scored[0].frame.sequence <= self._released:
            live = self._scored.popleft()
            self._written = live.frame.sequence
            try:
                self._write(live)
            except OSError as error:  # Not to be taken for the fault of the experiment.
                with suppress(OSError):
                    self.close_recording()
                raise TestbedError(explain(error)) from None

    def _write(self, live: LiveRound) -> None:
        """The window goes first, so that no stop leaves a stored round without it."""
        try:
            self._write_window(live)
        except OSError:  # A full disk costs the window, but not the round.
            self._hand_on(live)
            raise
        self._hand_on(live)

    def _hand_on(self, live: LiveRound) -> None:
        self._enter_values(live)
        if self._wants_verdicts:
            live.decode()
        self.tally.count(live)
        self._on_round(live)

    def _write_window(self, live: LiveRound) -> None:
        writer, sequence = self._writer, live.frame.sequence
        if writer and (writer.is_full or writer.bytes_written >= self._recording_bytes):
            why = _RECORDING_FULL if writer.is_full else _QUOTA_USED
            self.notes.append(f"Recording stopped at round {sequence}: {why}")
            self.close_recording(End(why=why.partition(".")[0]))
        if self._writer and (window := live.window):
            labels: dict[str, Any] = {"sequence": sequence, "names": list(live.names)}
            if live.reply_symbols:
                first = (live.answer_symbols - live.reply_symbols) * window.samples_per_symbol
                labels |= {"reply_symbols": live.reply_symbols}
                labels |= {"first_reply_symbol": window.first_symbol + first}
            self._writer.add(window, live.decoder, live.capture.start, **labels)
        if self._writer and self._scribe:
            self._writer.transcribe(self._scribe.text_up_to(self._scribe.heard(live)))


def explain(error: Exception) -> str:
    """A failure as one sentence with its remedy."""
    if isinstance(error, OSError):
        where = f" {error.filename}" if error.filename else ""
        is_full = error.errno in NO_SPACE
        remedy = "Free some space" if is_full else "Check that folder and its permissions"
        return f"cannot write{where}: {error.strerror}. {remedy}, or choose another."
    return str(error)
