"""What a command prints of a trial that runs in its own process."""

import tempfile

from basestation.cli.display import Bar, print_json, print_trial
from basestation.models import Trial
from testbed.rounds.live import LiveRound


class Report:
    """With `json`, rounds wait on disk, so that memory does not grow with a long trial."""

    bar: Bar
    """It counts the rounds, and must be set before the first."""

    def __init__(self, json: bool) -> None:
        self._json = json
        self._amended: dict[int, str] = {}

    def __enter__(self) -> "Report":
        self._spool = tempfile.TemporaryFile("w+", encoding="utf-8", newline="\n")
        return self

    def __exit__(self, *_: object) -> None:
        self._spool.close()

    def add(self, live: LiveRound) -> None:
        """Take in the next round."""
        if self._json:
            print(live.result.model_dump_json(), file=self._spool)
        self.bar.advance()

    def amend(self, live: LiveRound) -> None:
        """Take in a round whose values have changed since it was added."""
        if self._json:
            self._amended[live.frame.sequence] = live.result.model_dump_json()

    def show(self, trial: Trial) -> None:
        """Print the trial, once it has ended."""
        if self._json:
            self._spool.seek(0)
            lines = enumerate(self._spool)
            print_json(trial, (self._amended.get(n) or line.rstrip("\n") for n, line in lines))
        elif trial.summary.frames or trial.outcome:
            print_trial(trial)
