"""`testbed decode`, which prints JSON Lines."""

from json import dumps
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from basestation.cli import options as o


def decode(
    file: Annotated[Path, Argument(help="A SigMF archive, or either file of a pair.")],
    decoder: Annotated[str | None, Option(help="One of: {decoders}. Default: as recorded.")] = None,
    false_ack_probability: Annotated[float | None, Option(help="Default: as recorded.")] = None,
    veto: Annotated[
        bool | None, Option(help="Let the joint fit veto a verdict. Default: as recorded.")
    ] = None,
    imports: o.Imports = None,
    config: o.ImportsOfLab = None,
    _json: o.Lines = False,
) -> None:
    """Decode each ACK window of a SigMF recording.

    Example: testbed decode captures/trial.sigmf-meta --decoder joint
    """
    from testbed.recording.acks import find_acks, open_sigmf

    o.load_code(imports, config)
    with open_sigmf(file) as recording:
        for ack in find_acks(recording):
            decoding = ack.decoder(decoder, false_ack_probability, veto).decode(ack.decoded_part)
            for warning in recording.take_warnings():
                o.say(f"warning: {warning}")
            verdict, measured = decoding.verdict, decoding.links.measurements
            line = {
                "sample_start": ack.sample_start,
                "acknowledged": verdict.acknowledged,
                "decoder_said": decoding.decoder_said,
                "uncertain": verdict.uncertain,
                "reason": verdict.reason,
                "nodes": {i: vars(measured[i]) for i in verdict.acknowledged if i in measured},
            }
            print(dumps(line | ack.labels))
