"""`testbed run`, `send` and `relay`: one trial from the command line.

flags.py gives each command a flag for every field of its request. This file adds the other flags.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from basestation.cli import options as o
from basestation.cli.flags import request_of
from testbed.errors import InputError, TestbedError
from testbed.runtime.host import refuse_windows

if TYPE_CHECKING:
    from basestation.models import RoundOptions, Summary, Trial
    from testbed.models.requests import Kind


def run(
    model: "type[RoundOptions]",
    /,
    fail_under: Annotated[
        str | None, Option(metavar="SHARE", help="Exit 1 if fewer ACKs are delivered, as in 0.99.")
    ] = None,
    **flags: Any,
) -> None:
    """Bring the lab up, run one trial, and show who acknowledged.

    Example: testbed run --frames 200 --mute beta,eta --seed 1

    Example: testbed run --import auction.py --experiment auction --set bits=10
    """
    from testbed.config.units import SHARE

    least = 0.0 if fail_under is None else o.quantity("--fail-under", fail_under, SHARE, 0, 1)
    trial = _run(model, flags)
    _require_delivery(trial.summary, least)


def _require_delivery(summary: "Summary", least: float) -> None:
    if least and not summary.due:
        raise TestbedError("no ACK was due, so --fail-under cannot be met. Mute fewer receivers.")
    if summary.due and (summary.delivered or 0) / summary.due < least:
        raise TestbedError(
            f"{summary.delivered} of {summary.due} ACKs were delivered, which is below "
            f"--fail-under {least:g}. Each node's `lost` in --json gives the causes."
        )


def send(
    model: "type[RoundOptions]",
    /,
    file: Annotated[Path, Argument(help="The file to multicast.")],
    out: Annotated[Path | None, Option(help="Nodes on this host write OUT/NODE/NAME.")] = None,
    **flags: Any,
) -> None:
    """Multicast a file, and repair it by the collided ACKs until every node has it.

    Example: testbed send report.pdf --out received
    """
    from base64 import b64encode

    from testbed.experiments.transfer import MAX_FILE_BYTES

    try:
        with file.open("rb") as source:
            content = b64encode(source.read(MAX_FILE_BYTES + 1)).decode()
    except OSError as error:
        raise InputError(f"cannot read {file}: {error.strerror}. Name one file.") from None
    trial = _run(model, flags | {"out": out, "name": file.name, "content": content})
    if lost := (trial.outcome or {})["gave_up"]:
        raise TestbedError(f"gave up on {', '.join(lost)}. {trial.notes[1]}")


def relay(model: "type[RoundOptions]", /, **flags: Any) -> None:
    """Two nodes send at once, and each gets the other's bits from one broadcast of the XOR.

    Example: testbed relay --receivers alpha,beta --bits 10000
    """
    _run(model, flags)


_NOT_FOR_A_RELAY = (
    *("mute", "reply_probability", "level_db", "pipeline"),
    *("code", "decoder", "ack_symbols", "false_ack_probability", "veto"),
)
REQUESTS: "dict[Callable[..., None], tuple[Kind, tuple[str, ...]]]" = {
    run: ("trial", ("active", "options")),
    send: ("send", ("name", "content")),
    relay: ("relay", _NOT_FOR_A_RELAY),
}
"""Each command's kind of request, and the fields for which it has no flag."""


def _run(model: "type[RoundOptions]", flags: dict[str, Any]) -> "Trial":
    """Run the request that a command's flags describe, on the lab that they name."""
    request = request_of(model, flags)
    return _through_service(request, flags) if flags["url"] else _on_own_lab(request, flags)


def _on_own_lab(request: "RoundOptions", flags: dict[str, Any]) -> "Trial":
    if not request.fast:
        refuse_windows("a whole lab", "Or add --fast for a model of it, or --url for a service's.")

    from basestation.cli.foreground import run_in_foreground

    return run_in_foreground(request, flags)


def _through_service(request: "RoundOptions", flags: dict[str, Any]) -> "Trial":
    from basestation.cli.follow import follow
    from basestation.cli.remote import Remote

    o.refuse_own_lab(flags["config"], flags["imports"])
    if flags.get("out"):
        raise InputError(
            "a service's nodes write into its own folder, `received`. Leave out --out."
        )
    if flags["save"]:
        o.make_folder(flags["save"], "--save")
    with Remote(flags["url"]) as remote:
        remote.require_radios(flags["simulate"], flags["emulate"] or flags["real_time"])
        return follow(remote, partial(remote.submit, request), flags["json"], flags["save"])
