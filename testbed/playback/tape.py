"""Read a recording with its transcript. All that it holds is taken as data, and checked."""

import os
from collections import defaultdict, deque
from collections.abc import Generator, Iterator
from contextlib import closing, contextmanager
from functools import lru_cache
from typing import Any

from pydantic import TypeAdapter, ValidationError

from testbed.codes import Codebook
from testbed.codes.book import checked_bits, lay_out
from testbed.errors import InputError
from testbed.link.window import AckWindow
from testbed.models.requests import TrialRequest
from testbed.recording import sigmf_files
from testbed.recording.acks import ack_notes, open_sigmf, read_window
from testbed.recording.extension import TRANSCRIPT_FIELD, Annotation
from testbed.recording.reader import Recording
from testbed.trial.transcript import Asked, Book, End, Head, Heard, Line, Moment, Step

_LINE: TypeAdapter[Line] = TypeAdapter(Line)
_BOOKS_KEPT = 16
_BEFORE_TRANSCRIPTS = ("1.0.", "1.1.")
_STILL_DECODES = "`testbed decode` still reads its windows."
_CUT_SHORT = "the trial was interrupted there, or these files are cut short"


class Tape:
    """The requests and the steps are held in memory. Rounds are read one by one, in order.

    `given` has the step at which each round was given, by its sequence. `steps` has the others, by
    their moment and by how many requests had been taken before them.
    """

    def __init__(self, recording: Recording) -> None:
        self._recording = recording
        notes = ack_notes(recording, with_calls=True)
        with self.checking("an annotation"):
            self._notes = {note.get("collision:sequence"): note for note in notes}
        self._trial_id = _trial_id(recording)
        self.asked: list[Asked] = []
        self.given: dict[int | None, Step] = {}
        self.steps: dict[tuple[Moment, int], deque[Step]] = defaultdict(deque)
        self.end = End(why=_CUT_SHORT)
        self._books: dict[int, Book] = {}
        with closing(self._lines()) as lines:
            self.head = self._checked_head(next(lines, None))
            for line in lines:
                self._enter(line)
        with self.checking("its request"):
            stored = self.head.trial.request | {"seed": self.head.trial.seed}
            known = stored.keys() & TrialRequest.model_fields.keys()
            self.request = TrialRequest.model_validate({name: stored[name] for name in known})
        self.book = lru_cache(_BOOKS_KEPT)(self._book)
        self._unread = self._lines()

    def next_heard(self) -> Heard | None:
        """The next round, or None once the transcript has no more."""
        return next((line for line in self._unread if isinstance(line, Heard)), None)

    def window(self, sequence: int) -> AckWindow | None:
        """That round's, or None if the samples end before it."""
        if sequence not in self._notes:
            return None
        note = Annotation.model_validate(self._notes[sequence])
        is_whole = note.sample_start + note.sample_count <= self._recording.sample_count
        return read_window(self._recording, note) if is_whole else None

    def warnings(self) -> list[str]:
        """What was not as it should be in the samples."""
        return [f"{self._recording.path}: {text}" for text in self._recording.take_warnings()]

    @contextmanager
    def checking(self, part: str) -> Iterator[None]:
        """Around the use of that part. Whatever does not fit becomes one line about the file."""
        try:
            yield
        except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
            problem = error.errors()[0]["msg"] if isinstance(error, ValidationError) else error
            raise self._recording.error(
                f"{part} is damaged ({problem!s:.100}). Copy the recording again."
            ) from None

    def close(self) -> None:
        """Let go of the file."""
        self._unread.close()

    def _lines(self) -> Generator[Line, None, None]:
        with closing(sigmf_files.transcript_lines(self._recording.path)) as texts:
            for number, text in enumerate(texts, 1):
                with self.checking(f"line {number} of its transcript"):
                    line = _LINE.validate_json(text)
                yield line

    def _checked_head(self, line: Line | None) -> Head:
        if isinstance(line, Head) and line.trial.id == self._trial_id:
            return line
        state = "is that of another trial" if line else "is missing or empty"
        raise self._recording.error(
            f"its {sigmf_files.TRANSCRIPT} file {state}. Copy that with the other two, under the "
            f"same name. {_STILL_DECODES}"
        )

    def _enter(self, line: Line) -> None:
        match line:
            case Asked():
                self.asked.append(line)
            case Step(moment="given"):
                self.given[line.sequence] = line
            case Step():
                self.steps[line.moment, len(self.asked)].append(line)
            case Book():
                self._books[len(line.codewords)] = line
            case End():
                self.end = line

    def _book(self, receivers: int) -> Codebook:
        """From the recorded codewords, so that a user's code need not be loaded."""
        with self.checking(f"its codebook for {receivers} receivers"):
            book = self._books[receivers]
            bits: Any = [list(map(int, word)) for word in book.codewords]
            return lay_out(book.code, checked_bits(bits, "they"), book.layout, book.ack_symbols)


@contextmanager
def open_tape(path: str | os.PathLike[str]) -> Iterator[Tape]:
    """Raises InputError for a recording that cannot be replayed."""
    if not isinstance(path, str | bytes | os.PathLike):
        raise InputError(f"recording is {path!r:.40}. Give its path.", "recording")
    with open_sigmf(path) as recording, closing(Tape(recording)) as tape:
        yield tape


def _trial_id(recording: Recording) -> object:
    if TRANSCRIPT_FIELD in recording.header:
        return recording.header[TRANSCRIPT_FIELD]
    if recording.extensions.get("collision", "1.0.0").lstrip("v").startswith(_BEFORE_TRANSCRIPTS):
        raise recording.error(
            "it lacks the requests, symbols, gains, reports and times that a replay needs, since "
            f"an earlier release or another program made it. Record it anew. {_STILL_DECODES}"
        )
    raise recording.error(
        "only a trial with --experiment can be replayed, and this is a plain trial, a send or a "
        f"relay. {_STILL_DECODES}"
    )
