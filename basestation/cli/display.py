"""What a person sees in the terminal. Users' text is never read as markup or as an escape."""

import json
import sys
import time
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any

from rich import box
from rich.console import Console, JustifyMethod
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeRemainingColumn
from rich.table import Table
from rich.text import Text

from basestation.models import NodeSummary, Page, Summary, Trial, TrialBrief
from testbed.control.reasons import Reason
from testbed.errors import TestbedError
from testbed.experiments.values import to_plain
from testbed.prose import harmless, plural
from testbed.trial.receipts import who_has_it

_LOG_INTERVAL_S = 5.0
_OUTCOME_CHARACTERS = 2000


class _Console(Console):
    def render_str(self, text: str, **options: Any) -> Text:
        """Every string that is printed, in a table or not, comes through here."""
        return super().render_str(harmless(text), **options)


def console(stderr: bool = False) -> Console:
    """A console that does not wrap lines when its output goes to a file."""
    stream = sys.stderr if stderr else sys.stdout
    width = None if stream.isatty() else 200
    return _Console(file=stream, markup=False, emoji=False, highlight=False, width=width)


class Bar:
    """A progress bar in a terminal, and a line every few seconds in a log."""

    def __init__(self, display: Progress, text: str, total: int | None) -> None:
        self._display = display
        self._task = display.add_task(text, total=total)
        self._logged_at = time.monotonic()

    def describe(self, text: str) -> None:
        """Say what is being counted."""
        self._display.update(self._task, description=text)

    def reach(self, done: int, total: int | None) -> None:
        """Say how much is done, of how much."""
        self._display.update(self._task, total=total)
        self.advance(done - round(self._display.tasks[0].completed))

    def advance(self, steps: int = 1) -> None:
        """Count work done."""
        self._display.advance(self._task, steps)
        if self._display.disable and time.monotonic() - self._logged_at > _LOG_INTERVAL_S:
            self._logged_at = time.monotonic()
            task = self._display.tasks[0]
            total = f" of {task.total:.0f}" if task.total else ""
            print(f"{task.description}: {task.completed:.0f}{total}", file=sys.stderr)


@contextmanager
def progress(text: str, total: int | None) -> Iterator[Bar]:
    """Show progress on standard error."""
    columns = ("{task.description}", BarColumn(), MofNCompleteColumn(), TimeRemainingColumn())
    hidden = not sys.stderr.isatty()
    if hidden:
        print(text, file=sys.stderr)
    display = Progress(*columns, console=console(stderr=True), transient=True, disable=hidden)
    bar = Bar(display, text, total)
    with nullcontext() if hidden else display:
        yield bar


def print_table(
    headings: Sequence[str], rows: Iterable[Sequence[str | Text]], text: int = 1, whole: int = 0
) -> None:
    """The first `text` columns are words, and the rest numbers. The first `whole` do not fold."""
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
    for index, heading in enumerate(headings):
        side: JustifyMethod = "left" if index < text else "right"
        table.add_column(heading, justify=side, overflow="fold", no_wrap=index < whole)
    for row in rows:
        table.add_row(*row)
    console().print(table)


def number(value: float | None, digits: int) -> str:
    """A figure, or a dash where there is none."""
    return "-" if value is None else f"{value:.{digits}f}"


def print_json(trial: Trial, rounds: Iterable[str]) -> None:
    """With each round's JSON as it comes, so that memory does not grow with a long trial."""
    sys.stdout.write(harmless(trial.model_dump_json()).removesuffix("}") + ',"frames":[')
    for sequence, text in enumerate(rounds):
        sys.stdout.write("," * bool(sequence) + harmless(text))
    print("]}")


def require_done(trial: Trial) -> Trial:
    """Return the trial if it is done, or else raise what the command should end with."""
    if trial.state != "done":
        raise TestbedError(trial.error or f"{trial.state} after {trial.summary.frames} rounds.")
    return trial


def print_heading(trial: Trial) -> None:
    """What a stored trial is, and whose."""
    out, label = console(), f": {trial.label}" if trial.label else "."
    out.print(f"{trial.kind.capitalize()} {trial.id}, by {trial.user}, is {trial.state}{label}")
    for text in [trial.error, *([] if trial.summary.frames else trial.notes)]:
        if text:
            out.print(text, style="yellow")


def print_history(found: Page[TrialBrief]) -> None:
    """A line for each. An id is never folded, so that it can be copied."""
    rows = [
        [
            *(
                each.id,
                each.user or "",
                each.label or "",
                each.request.get("experiment") or each.kind,
            ),
            each.state,
            "-" if each.summary.due is None else f"{each.summary.delivered}/{each.summary.due}",
            str(each.summary.false_acks),
        ]
        for each in found.items
    ]
    if rows:
        headings = ("Trial", "User", "Label", "Kind", "State", "Delivered", "False")
        print_table(headings, rows, text=5, whole=1)
    print(f"{len(rows)} of {found.total} trials." if found.total else "No trials.")


def print_trial(trial: Trial) -> None:
    """What was delivered and what to do about the rest, then each receiver, then the score."""
    out, summary, is_users = console(), trial.summary, bool(trial.request.get("experiment"))
    lead = (
        who_has_it(trial.outcome) if trial.kind == "send" and trial.outcome else _delivery(summary)
    )
    where = ", on the fast lab" if trial.request.get("fast") else ""
    out.print(f"{lead} {trial.radios.capitalize()} radios{where}.", style="bold")
    for note in trial.notes:
        if note != lead:
            out.print(note, style="yellow")
    length = f" ({trial.ack_symbols} symbols)" if trial.ack_symbols else ""  # A crowd has none.
    out.print(f"\n{trial.code} code{length}, {trial.decoder} decoder, seed {trial.seed}")
    has_acks = any(node.due or node.acknowledged for node in trial.nodes.values())
    if trial.nodes and (has_acks or not is_users):
        out.print()
        print_table(
            (
                "Node",
                "ACK",
                "Delivered",
                "Replied",
                "False",
                "Missed",
                "SNR\ndB",
                "Timing\nsymbols",
                "Freq.\nHz",
            ),
            (
                _row(name, node, "none due" if is_users else "muted")
                for name, node in trial.nodes.items()
            ),
            text=2,
        )
    decoded = summary.frames if summary.decoded is None else summary.decoded
    score = (
        f"{summary.exact} of {decoded} rounds exact, {summary.false_acks} false and "
        f"{summary.missed_acks} missed ACKs"
    )
    if unjudged := summary.frames - decoded:
        rest = f"{plural(unjudged, 'round')} with no ACK and no verdict"
        score = f"{score}, {rest}" if decoded else rest
    out.print(f"\n{score}, {summary.air_seconds:.2f} s on air.", style="bold")
    if not (is_users or any(node.replied for node in trial.nodes.values())):
        out.print("No node reported sending an ACK, so those rounds say little of the decoder.")
    if summary.vetoed:
        out.print(
            f"The joint fit vetoed {summary.vetoed} verdicts. By itself the decoder made "
            f"{summary.decoder_false_acks} false and {summary.decoder_missed_acks} missed ACKs."
        )
    if summary.uncertain:
        out.print(
            f"{summary.uncertain} rounds left receivers uncertain, not silent. --json says why."
        )
    if summary.faults:
        out.print("Radio faults: " + ", ".join(f"{n} {kind}" for kind, n in summary.faults.items()))
    if summary.alignment_rounds:
        out.print(f"{summary.alignment_rounds} more rounds went to aligning the phases.")
    if means := list(_means(summary)):
        out.print("Recorded, on average: " + ", ".join(means))
    if outcome := trial.outcome_as_returned():
        out.print(_outcome(trial.kind, outcome), style="bold")
    lost = sum((Counter(node.lost) for node in trial.nodes.values()), Counter[str]())
    if failed := lost[Reason.ANSWER_FAILED] + lost[Reason.TOO_SLOW]:
        out.print(
            f"But {plural(failed, 'answer')} failed or took too long. See the top.",
            style="bold red",
        )


def _delivery(summary: Summary) -> str:
    if summary.due is None:
        return "The release that ran this trial did not count the ACKs that were due."
    if not summary.due:
        return "No ACK was due."
    # Rounded down, so that only a whole delivery reads as 100 %.
    percent = 1000 * (summary.delivered or 0) // summary.due / 10
    return f"{summary.delivered} of {summary.due} ACKs delivered ({percent:g} %)."


def _means(summary: Summary) -> Iterator[str]:
    """Of each name under which a real number was recorded, even if none was finite."""
    for name, mean in summary.values.items():
        left_out = (summary.left_out or {}).get(name, {})
        counts = " and ".join(f"{count} {kind}" for kind, count in left_out.items())
        if mean is not None:
            yield f"{name} {mean:.4g}" + (f" (without {counts})" if left_out else "")
        elif left_out.keys() - {"null", "other"}:
            yield f"{name} none (only {counts})"


def _outcome(kind: str, result: dict[str, Any]) -> str:
    if kind == "send":
        return _cost_of_send(result)
    if kind != "relay":
        text = json.dumps(to_plain(result, only_finite=False))
        if len(text) > _OUTCOME_CHARACTERS:  # It is cut at a space, and so never within a number.
            text = text[:_OUTCOME_CHARACTERS].rpartition(" ")[0] + " ... (see --json)"
        return f"Outcome: {text}"
    errors = " and ".join(f"{count} at {name}" for name, count in result["bit_errors"].items())
    return (
        f"{result['bits']} bits each way in {result['slots']} slots, in place of "
        f"{result['slots_without_coding']}, plus {result['repeated_frames']} repeated frames. "
        f"Bit errors: {errors}."
    )


def _cost_of_send(result: dict[str, Any]) -> str:
    """One that an earlier release stored has no times."""
    size = f"{plural(result['bytes'], 'byte')} in {plural(result['chunks'], 'chunk')}"
    cost = f"{size} took {plural(result['data_frames'], 'frame')}."
    if "goodput_bps" not in result:
        return cost
    if confirmed_s := result.get("confirmed_s"):
        cost += f" The sender knew after {confirmed_s:.3f} s that all had it."
    return (
        f"{cost} Goodput {result['goodput_bps'] / 1e3:.1f} kbit/s, and feedback took "
        f"{100 * result['feedback_share']:.0f} % of the transmitting time."
    )


def _verdict(node: NodeSummary, none_due: str) -> tuple[Text, str]:
    """Whether it acknowledged, and how many of the ACKs that were due."""
    if node.due is None:
        return Text("yes" if node.acknowledged else "no"), "-"
    if not node.due:
        return Text("no"), none_due
    share = f"{node.delivered}/{node.due}"
    if node.delivered == node.due:
        return Text("yes", "green"), share
    return Text("some", "yellow") if node.delivered else Text("no", "red"), share


def _row(name: str, node: NodeSummary, none_due: str) -> list[str | Text]:
    return [
        name,
        *_verdict(node, none_due),
        *(str(count) for count in (node.replied, node.false_acks, node.missed_acks)),
        number(node.snr_db, 1),
        number(node.timing_error_symbols, 3),
        number(node.frequency_error_hz, 1),
    ]
