"""`testbed decode` and `testbed sniff`. Both print JSON Lines."""

import sys
from json import dumps
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from testbed.errors import InputError

File = Annotated[Path, Argument(help="A SigMF archive, or either file of a pair.")]
Lines = Annotated[bool, Option("--json", help="The output is JSON Lines with or without this.")]


def decode(
    file: File,
    decoder: Annotated[str | None, Option(help="Default: as recorded, else joint.")] = None,
    false_ack_probability: Annotated[
        float | None, Option(help="Default: as recorded, else 1e-5.")
    ] = None,
    _json: Lines = False,
) -> None:
    """Decode each ACK window of a SigMF recording.

    Example: testbed decode captures/trial.sigmf-meta --decoder joint
    """
    from dataclasses import asdict

    from testbed.recording.acks import read_acks
    from testbed.recording.reader import open_recording

    with open_recording(file) as recording:
        for ack in read_acks(recording):
            verdict = ack.decoder(decoder, false_ack_probability).decode(ack.window, ack.cover)
            line = {
                "sample_start": ack.sample_start,
                "acknowledged": verdict.acknowledged,
                "uncertain": verdict.uncertain,
                "reason": verdict.reason,
                "nodes": {i: asdict(verdict.measurements[i - 1]) for i in verdict.acknowledged},
            }
            print(dumps(line | ack.labels))


def sniff(
    file: File,
    samples_per_symbol: Annotated[int, Option(min=2, max=64, help="In the recording.")] = 4,
    frequency: Annotated[
        str | None, Option(help="The carrier. Default: as recorded, else 915 MHz.")
    ] = None,
    _json: Lines = False,
) -> None:
    """List the broadcast frames in a SigMF recording.

    Example: testbed sniff air.sigmf --frequency 2.45GHz
    """
    from testbed.config import units
    from testbed.config.air import FREQUENCY_RANGE_HZ, AirConfig
    from testbed.recording import frames
    from testbed.recording.reader import open_recording

    try:
        told_hz = frequency and units.read(frequency, units.HERTZ, *FREQUENCY_RANGE_HZ)
    except ValueError as error:
        raise InputError(f"--frequency: {error}") from None
    found, usual = 0, AirConfig()
    with open_recording(file) as recording:
        recorded_hz = (
            recording.frequency_hz if recording.frequency_hz >= FREQUENCY_RANGE_HZ[0] else None
        )
        carrier_hz = told_hz or recorded_hz or usual.frequency
        rate_hz = recording.sample_rate_hz or usual.sample_rate
        for heard in frames.sniff(recording, samples_per_symbol, carrier_hz, rate_hz):
            frame = heard.frame
            line = {
                "end_sample": round(heard.end_index + heard.end_fraction, 3),
                "cfo_hz": round(heard.cfo_hz, 2),
                "snr_db": round(heard.snr_db, 1),
                "kind": frame.kind.name.lower(),
                "network_id": frame.network_id,
                "nonce": frame.nonce,
                "sequence": frame.sequence,
                "code": frame.code,
                "ack_symbols": frame.ack_symbols,
                "cover": frame.cover,
                "turnaround_symbols": frame.turnaround_symbols,
                "receivers": [receiver.address for receiver in frame.receivers],
                "payload": frame.payload.hex(),
            }
            print(dumps(line))
            found += 1
    print(f"{found} frames in {recording.sample_count} samples.", file=sys.stderr)
    if not found and "collision" in recording.extensions:
        print("This recording holds ACK windows. `testbed decode` reads those.", file=sys.stderr)
