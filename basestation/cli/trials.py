"""`testbed trials`: the history of a service, or of its folder while none is running."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from json import dumps
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from basestation.cli import options as o
from testbed.errors import InputError
from testbed.prose import harmless

if TYPE_CHECKING:
    from basestation.cli.remote import Remote
    from basestation.service.stored.history import History

_Id = Annotated[str, Argument(metavar="ID", help="As `testbed trials list` shows it.")]
_Ids = Annotated[list[str], Argument(metavar="ID...")]
_PAGE = 1000


@contextmanager
def _history(url: str | None, data: Path) -> "Iterator[Remote | History]":
    from basestation.cli.remote import Remote, service_on
    from basestation.service.stored.database import FILE_NAME
    from basestation.service.stored.folder import DataFolder
    from basestation.service.stored.history import History
    from basestation.service.stored.store import Store

    if remote := Remote(url) if url else service_on(data):
        with remote:
            yield remote
    elif (data / FILE_NAME).exists():
        yield History(Store(data), DataFolder(data))
    else:
        raise InputError(
            f"{data} holds no trials. Name a service's folder with --data, or its --url."
        )


def list_(
    label: Annotated[str | None, Option(help="Only those with just this label.")] = None,
    user: Annotated[str | None, Option(help="Only this user's.")] = None,
    kind: Annotated[str | None, Option(help="trial, send or relay.")] = None,
    state: Annotated[str | None, Option(help="queued, running, done, failed or cancelled.")] = None,
    limit: Annotated[int, Option(min=1, max=100_000, help="The most to show.")] = 50,
    offset: Annotated[int, Option(min=0, max=2**31, help="How many to pass over first.")] = 0,
    url: o.Url = None,
    data: o.Data = o.DEFAULT_DATA,
    json: o.Json = False,
) -> None:
    """List trials, newest first.

    Example: testbed trials list --user alice --label baseline
    """
    from basestation.cli.display import print_history
    from basestation.models import Kind, State
    from basestation.service.stored.store import Filter

    kinds, states = o.one_of("--kind", kind, Kind), o.one_of("--state", state, State)
    chosen = Filter(states, o.checked_label(label), user and o.checked_label(user), kinds)
    with _history(url, data) as history:
        found = history.page(chosen, offset, min(limit, _PAGE))
        for more in range(_PAGE, min(limit, found.total - offset), _PAGE):
            found.items += history.page(chosen, offset + more, min(limit - more, _PAGE)).items
    if json:
        print(harmless(found.model_dump_json()))
    else:
        print_history(found)


def show(
    trial_id: _Id,
    follow: Annotated[bool, Option("--follow", help="Wait for its end, as `run` does.")] = False,
    url: o.Url = None,
    data: o.Data = o.DEFAULT_DATA,
    json: o.Json = False,
) -> None:
    """Show one trial, as `run` does.

    Example: testbed trials show 20270114-093000-5f1c2a --follow
    """
    from basestation.cli import follow as following
    from basestation.cli.display import print_heading, print_json, print_trial, require_done
    from basestation.cli.remote import Remote

    with _history(url, data) as history:
        if follow and isinstance(history, Remote):
            following.follow(history, partial(history.trial, trial_id), json)
            return
        trial = history.trial(trial_id)
        if json:
            rounds = zip(range(trial.summary.frames), history.rounds(trial.id), strict=False)
            print_json(trial, (result.model_dump_json() for _, result in rounds))
        else:
            print_heading(trial)
            if trial.summary.frames or trial.outcome:
                print_trial(trial)
        if follow:
            require_done(trial)


def label(
    trial_id: _Id,
    text: Annotated[str, Argument(help="Empty text takes the label off.")],
    url: o.Url = None,
    data: o.Data = o.DEFAULT_DATA,
    json: o.Json = False,
) -> None:
    """Give one of your trials a label.

    Example: testbed trials label 20270114-093000-5f1c2a "after moving alpha"
    """
    checked = o.checked_label(text)
    with _history(url, data) as history:
        trial = history.label(trial_id, checked)
    said = f"is labelled: {trial.label}" if trial.label else "has no label."
    print(harmless(trial.model_dump_json()) if json else f"Trial {trial.id} {said}")


def rerun(
    trial_id: _Id,
    label: Annotated[str | None, Option(help="Default: the first trial's.")] = None,
    config: o.Config = None,
    imports: o.Imports = None,
    url: o.Url = None,
    data: o.Data = o.DEFAULT_DATA,
    json: o.Json = False,
) -> None:
    """Run anyone's trial again, with its seed. With no service running, one is started meanwhile.

    Example: testbed trials rerun 20270114-093000-5f1c2a
    """
    from basestation.cli.follow import follow
    from basestation.cli.remote import Remote
    from basestation.local import local_service

    label = label if label is None else o.checked_label(label) or ""
    with ExitStack() as stack:
        remote = stack.enter_context(_history(url, data))
        if isinstance(remote, Remote):
            o.refuse_own_lab(config, imports)
        else:
            radios = remote.trial(trial_id).radios
            modes = radios == "simulated", radios == "emulated"
            service = local_service(config, *modes, imports or (), data)
            remote = stack.enter_context(Remote(stack.enter_context(service)))
        follow(remote, partial(remote.rerun_as, trial_id, label), json)


def export(
    ids: _Ids,
    out: Annotated[Path, Option(help="A .csv, .npz or .mat file.")],
    url: o.Url = None,
    data: o.Data = o.DEFAULT_DATA,
    json: o.Json = False,
) -> None:
    """Write trials as one table, with a row for each round and receiver.

    Example: testbed trials export 20270114-093000-5f1c2a 20270114-094512-0b77e1 --out both.csv
    """
    from basestation.cli import table_files
    from basestation.cli.remote import Remote

    table_files.check_name(out)
    o.make_folder(out.parent, "--out")
    with ExitStack() as stack:
        history = stack.enter_context(_history(url, data))
        if isinstance(history, Remote):
            table = stack.enter_context(history.streamed_table(ids))
        else:
            table = history.table(ids)
        written = table_files.write(table, out)
    if json:
        print(dumps({"out": str(out), "rows": table.count, **written._asdict()}))
        return
    print(f"Wrote {table.count} rows to {out}")
    for column, name in written.renamed.items():
        o.say(f"{name!r} is named {column!r} there.")
    for note in written.notes:
        o.say(note)


def rm(ids: _Ids, url: o.Url = None, data: o.Data = o.DEFAULT_DATA, json: o.Json = False) -> None:
    """Delete trials of yours, with their rounds and recordings.

    Example: testbed trials rm 20270114-093000-5f1c2a
    """
    with _history(url, data) as history:
        ids = [history.trial(each).id for each in dict.fromkeys(ids)]  # A typo deletes nothing.
        for each in ids:
            history.delete(each)
            o.say(f"Deleted trial {each}")
    if json:
        print(dumps({"deleted": ids}))
