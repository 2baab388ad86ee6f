"""`testbed run`."""

from typing import Annotated

from typer import Option

from basestation.cli import options as o


def run(
    config: o.Config = None,
    frames: Annotated[int, Option(help="Rounds to run.")] = 100,
    seed: o.Seed = None,
    receivers: o.Receivers = None,
    mute: o.Mute = None,
    code: o.Code = "auto",
    decoder: o.Decoder = "joint",
    ack_symbols: o.AckSymbols = None,
    false_ack_probability: o.FalseAck = 1e-5,
    payload_bytes: Annotated[int, Option(help="Random bytes in each frame.")] = 64,
    power_control: o.PowerControl = True,
    pipeline: o.Pipeline = True,
    save: o.Save = None,
    simulate: o.Simulate = False,
    emulate: o.Emulate = False,
    data: o.Data = o.DEFAULT_DATA,
    json: o.Json = False,
) -> None:
    """Bring the lab up, run one trial, and show who acknowledged.

    Example: testbed run --frames 200 --mute beta,eta --seed 1
    """
    options = dict(locals())
    from basestation.cli.conduct import conduct
    from basestation.models import TrialRequest

    conduct(o.request_from(TrialRequest, options), options, frames)
