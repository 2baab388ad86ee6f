"""The `testbed` command. Each command imports what it needs when it runs, to start quickly."""

import io
import logging
import os
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated

import typer

from basestation.cli import (
    decode,
    doctor,
    fleet,
    inspect,
    replay,
    run,
    serve,
    sharing,
    sniff,
    sweep,
    trials,
)
from basestation.cli.flags import add_request, add_sweep
from basestation.cli.helptext import Command
from basestation.cli.options import say
from testbed.errors import TestbedError
from testbed.runtime import host, process
from testbed.version import __version__

if TYPE_CHECKING:
    from _typeshed import ReadableBuffer

app = typer.Typer(add_completion=False, rich_markup_mode=None, pretty_exceptions_enable=False)
for command in (
    run.run,
    serve.serve,
    inspect.check,
    inspect.codebook,
    run.send,
    run.relay,
    sweep.sweep,
    replay.replay,
    decode.decode,
    sniff.sniff,
    doctor.doctor,
    fleet.deploy,
    fleet.nodes,
    fleet.logs,
    fleet.stop,
    sharing.reload,
):
    if command in run.REQUESTS:
        add_request(app, command, *run.REQUESTS[command])
    elif command is sweep.sweep:
        add_sweep(app, command)
    else:
        app.command(cls=Command)(command)


def _group(name: str, about: str, example: str, **commands: Callable[..., None]) -> None:
    group = typer.Typer(help=f"{about}\n\nExample: testbed {name} {example}", rich_markup_mode=None)
    for word, command in commands.items():
        group.command(word)(command)
    app.add_typer(group, name=name)


_group(
    "trials",
    "Work with a service's history.",
    "list",
    list=trials.list_,
    show=trials.show,
    label=trials.label,
    rerun=trials.rerun,
    export=trials.export,
    rm=trials.rm,
)
_group(
    "token",
    "Give each user of a service a token.",
    "add alice",
    add=sharing.token_add,
    list=sharing.token_list,
    rm=sharing.token_rm,
)
_group(
    "lease",
    "Keep a service's lab for a while.",
    "take 2h",
    take=sharing.lease_take,
    release=sharing.lease_release,
    show=sharing.lease_show,
)


@app.callback(invoke_without_command=True)
def _root(
    context: typer.Context,
    version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False,
) -> None:
    """Learn, from one collision, which receivers got a multicast.

    Example: testbed run --frames 200 --mute beta
    """
    if version or context.invoked_subcommand is None:
        print(__version__ if version else context.get_help())
        raise typer.Exit


def main() -> None:
    """Set this process up, and run the command that it was started with."""
    process.prepare()
    process.interrupt_on_signals()
    if sys.stderr is sys.__stderr__ and sys.stderr and not host.is_windows_console(sys.stderr):
        raw = _Forgiving(sys.stderr.fileno(), "w", closefd=False)
        sys.stderr = io.TextIOWrapper(
            raw, sys.stderr.encoding, "backslashreplace", "\n", write_through=True
        )
    logging.basicConfig(level=logging.WARNING, format="%(message)s")
    sys.exit(execute(sys.argv[1:]))


def execute(words: list[str]) -> int:
    """Run a command, and turn any failure that a user can mend into one line and an exit code."""
    try:
        code = app(words, prog_name="testbed", standalone_mode=False)
        sys.stdout.flush()
    except TestbedError as error:
        code = _fail(str(error), error.exit_code)
    except OSError as error:
        if host.is_broken_pipe(error):
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 1
        cause = f"{error.filename}: {error.strerror}" if error.filename else str(error)
        code = _fail(f"{cause}. Check the path, its permissions and the free space.", 1)
    except (KeyboardInterrupt, typer.Abort):
        code = 130
    except Exception as error:
        # Typer's usage errors have no public base class.
        if not hasattr(error, "format_message"):
            raise
        message = error.format_message()
        remedy = "See --help."
        if "extra argument" in message and ".y" in message:
            remedy = "Name a lab with -c."
        elif "extra argument" in message and "--set" in words:
            remedy = "Write --set NAME=VALUE, with no space, once for each option."
        code = _fail(f"{message} {remedy}", 2)
    return _fail("interrupted.", 1) if code == 130 else code or 0


class _Forgiving(io.FileIO):
    """Progress and logs must not cost a result, when their terminal or pipe has closed."""

    def write(self, data: "ReadableBuffer", /) -> int:
        try:
            return super().write(data)
        except OSError:
            return memoryview(data).nbytes


def _fail(message: str, code: int) -> int:
    say(f"error: {message}")
    return code
