"""`testbed run`, `send` and `relay`: one trial from the command line.

A flag that has the name of a request's field sets that field.
"""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from basestation.cli import options as o
from testbed import defaults
from testbed.errors import InputError, TestbedError

if TYPE_CHECKING:
    from basestation.models import RoundOptions, Summary, Trial


def run(
    config: o.Config = None,
    frames: Annotated[int, Option(help="Rounds to run.")] = defaults.FRAMES,
    experiment: Annotated[
        str | None, Option(help="Your own protocol, from --import. Loaded: {experiments}.")
    ] = None,
    options: Annotated[
        list[str] | None, Option("--set", metavar="NAME=VALUE", help="An option of the experiment.")
    ] = None,
    seed: o.Seed = None,
    receivers: o.Receivers = None,
    mute: o.Mute = None,
    code: o.Code = defaults.CODE,
    decoder: o.Decoder = defaults.DECODER,
    frame_code: o.FrameCode = None,
    ack_symbols: o.AckSymbols = None,
    false_ack_probability: o.FalseAck = defaults.FALSE_ACK_PROBABILITY,
    reply_probability: o.ReplyProbability = 1.0,
    level_db: o.Level = 0,
    payload_bytes: Annotated[
        int, Option(help="Random bytes in each frame.")
    ] = defaults.PAYLOAD_BYTES,
    coherent: o.Coherent = False,
    veto: o.Veto = True,
    power_control: o.PowerControl = True,
    pipeline: o.Pipeline = True,
    save: o.Save = None,
    fail_under: Annotated[
        str | None, Option(metavar="SHARE", help="Exit 1 if fewer ACKs are delivered, as in 0.99.")
    ] = None,
    imports: o.Imports = None,
    simulate: o.Simulate = False,
    emulate: o.Emulate = False,
    real_time: o.RealTime = False,
    label: o.Label = None,
    url: o.Url = None,
    data: o.Data = o.DEFAULT_DATA,
    json: o.Json = False,
) -> None:
    """Bring the lab up, run one trial, and show who acknowledged.

    Example: testbed run --frames 200 --mute beta,eta --seed 1

    Example: testbed run --import auction.py --experiment auction --set bits=10
    """
    from basestation.models import TrialRequest
    from testbed.config.units import SHARE

    least = 0.0 if fail_under is None else o.quantity("--fail-under", fail_under, SHARE, 0, 1)
    trial = _run(TrialRequest, locals())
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
    file: Annotated[Path, Argument(help="The file to multicast.")],
    config: o.Config = None,
    out: Annotated[Path | None, Option(help="Nodes on this host write OUT/NODE/NAME.")] = None,
    repair: Annotated[str, Option(help="xor, or repeat for plain repeats.")] = "xor",
    feedback: Annotated[
        str, Option(help="collision, or as a baseline: poll, block or nack.")
    ] = "collision",
    seed: o.Seed = None,
    receivers: o.Receivers = None,
    mute: o.Mute = None,
    code: o.Code = defaults.CODE,
    decoder: o.Decoder = defaults.DECODER,
    frame_code: o.FrameCode = None,
    ack_symbols: o.AckSymbols = None,
    false_ack_probability: o.FalseAck = defaults.SEND_FALSE_ACK_PROBABILITY,
    reply_probability: o.ReplyProbability = 1.0,
    level_db: o.Level = 0,
    coherent: o.Coherent = False,
    veto: o.Veto = True,
    power_control: o.PowerControl = True,
    pipeline: o.Pipeline = True,
    save: o.Save = None,
    imports: o.Imports = None,
    simulate: o.Simulate = False,
    emulate: o.Emulate = False,
    real_time: o.RealTime = False,
    label: o.Label = None,
    url: o.Url = None,
    data: o.Data = o.DEFAULT_DATA,
    json: o.Json = False,
) -> None:
    """Multicast a file, and repair it by the collided ACKs until every node has it.

    Example: testbed send report.pdf --out received
    """
    from base64 import b64encode

    from basestation.models import SendRequest
    from testbed.experiments.transfer import MAX_FILE_BYTES

    try:
        with file.open("rb") as source:
            content = b64encode(source.read(MAX_FILE_BYTES + 1)).decode()
    except OSError as error:
        raise InputError(f"cannot read {file}: {error.strerror}. Name one file.") from None
    trial = _run(SendRequest, locals() | {"name": file.name, "content": content})
    if lost := (trial.outcome or {})["gave_up"]:
        raise TestbedError(f"gave up on {', '.join(lost)}. {trial.notes[1]}")


def relay(
    config: o.Config = None,
    bits: Annotated[int, Option(help="How many each node sends the other.")] = defaults.RELAY_BITS,
    seed: o.Seed = None,
    receivers: Annotated[str | None, Option(help="The two, as a,b. Default: the first.")] = None,
    coherent: Annotated[
        bool, Option("--coherent", help="Align phases, and use the paper's energy mapping.")
    ] = False,
    frame_code: o.FrameCode = None,
    power_control: o.PowerControl = True,
    save: o.Save = None,
    imports: o.Imports = None,
    simulate: o.Simulate = False,
    emulate: o.Emulate = False,
    real_time: o.RealTime = False,
    label: o.Label = None,
    url: o.Url = None,
    data: o.Data = o.DEFAULT_DATA,
    json: o.Json = False,
) -> None:
    """Two nodes send at once, and each gets the other's bits from one broadcast of the XOR.

    Example: testbed relay --receivers alpha,beta --bits 10000
    """
    from basestation.models import RelayRequest

    _run(RelayRequest, locals())


def _run(model: "type[RoundOptions]", flags: dict[str, Any]) -> "Trial":
    """Run the request that a command's flags describe, on the lab that they name."""
    request = _request(model, flags)
    return _through_service(request, flags) if flags["url"] else _on_own_lab(request, flags)


def _on_own_lab(request: "RoundOptions", flags: dict[str, Any]) -> "Trial":
    from basestation.cli.foreground import run_in_foreground
    from testbed.config.lab import BASESTATION
    from testbed.experiments.named import EXPERIMENTS
    from testbed.plugins import seeding
    from testbed.rounds.plan import choose_seed

    seed = choose_seed(request)
    seeding.seed_for_files(seed, BASESTATION)
    lab_flags = ("config", "simulate", "emulate", "real_time", "imports", "coherent")
    if request.fast and flags["emulate"]:
        raise InputError("--fast and --emulate exclude each other. Choose one.")
    flags = flags | {"simulate": flags["simulate"] or request.fast}
    lab = o.load(*(flags[name] for name in lab_flags))
    seeding.seed_for_trial(seed, BASESTATION)
    if flags["imports"] and EXPERIMENTS.entries and flags.get("experiment", "") is None:
        o.say(
            f"This is a plain trial. For yours, add --experiment {next(iter(EXPERIMENTS.entries))}."
        )
    return run_in_foreground(
        request,
        lab,
        seed=seed,
        data=flags["data"],
        json=flags["json"],
        save=flags["save"],
        out=flags.get("out"),
        rounds=None if flags.get("experiment") else flags.get("frames"),
    )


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


def _request(model: "type[RoundOptions]", flags: dict[str, Any]) -> "RoundOptions":
    """A mistake in a field is blamed on the flag of that name."""
    from pydantic import ValidationError

    fields = o.given(flags, model)
    fields["save"] = flags["save"] is not None
    for name in fields.keys() & {"receivers", "mute"}:
        fields[name] = [item.strip() for item in fields[name].split(",") if item.strip()]
    if "options" in fields:
        fields["set"] = _settings(fields.pop("options"))
    try:
        return model.model_validate(fields)
    except ValidationError as invalid:
        error = invalid.errors()[0]
        flag = str(error["loc"][0]).replace("_", "-")
        why = error["msg"].removeprefix("Value error, ").removesuffix(".")
        raise InputError(f"--{flag} cannot be that: {why[0].lower()}{why[1:]}.") from None


def _settings(words: list[str]) -> dict[str, str]:
    """The values stay text here, since only the experiment knows their types."""
    settings: dict[str, str] = {}
    for word in words:
        name, equals, value = word.partition("=")
        if not equals:
            raise InputError(f"--set {word} has no value. Write it as --set {word}=VALUE.")
        if (name := name.strip().replace("-", "_")) in settings:
            raise InputError(f"--set gives {name} twice. Remove one.")
        settings[name] = value.strip()
    return settings
