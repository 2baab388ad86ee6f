"""`testbed sniff`, which prints JSON Lines."""

from collections import Counter
from dataclasses import dataclass, replace
from functools import partial
from json import dumps
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from typer import Argument, Option

from basestation.cli import options as o
from testbed.errors import InputError

if TYPE_CHECKING:
    from testbed.recording.frames import Search, Sighting
    from testbed.recording.reader import Recording

_USUAL_SAMPLES_PER_SYMBOL = 4
_SYMBOL_RATE_RANGE_HZ = (5e3, 10e6)
_CRYSTAL_ERROR = 100e-6
"""The most that is put down to crystals: the 60 ppm that the receiver is tested at, and more."""
_Place = Literal["carrier", "mirror", "unsure", "elsewhere"]
"""Where a frame lies. It is `unsure` if it may be the carrier's, although no crystal explains its
offset, or if the carrier's place in the recording is not known."""


def sniff(
    file: Annotated[Path, Argument(help="SigMF, WAV, .sdriq, NumPy, MATLAB, or raw IQ.")],
    config: Annotated[
        Path | None, Option("-c", "--config", help="Take symbol rate and carrier from this lab.")
    ] = None,
    symbol_rate: Annotated[str | None, Option(help="The air's, as in 250k.")] = None,
    samples_per_symbol: Annotated[
        float | None, Option(help="In the recording. Default: by --symbol-rate, else 4.")
    ] = None,
    frequency: Annotated[
        str | None, Option(help="The carrier. Default: search the whole band.")
    ] = None,
    sample_rate: Annotated[str | None, Option(help="Default: as recorded.")] = None,
    centre: Annotated[
        str | None,
        Option("--centre", "--center", help="Where the receiver was tuned. Default: as recorded."),
    ] = None,
    datatype: Annotated[
        str | None, Option(help="Such as cu8, cs8, cs16 or cf32. Default: as recorded.")
    ] = None,
    swap_iq: Annotated[
        bool, Option("--swap-iq", help="The file has Q before I, which mirrors its spectrum.")
    ] = False,
    _json: o.Lines = False,
) -> None:
    """List the broadcast frames in any receiver's recording.

    Example: testbed sniff air.cu8 --sample-rate 2.4M --symbol-rate 250k
    """
    from testbed.config.air import FREQUENCY_RANGE_HZ
    from testbed.config.units import HERTZ, RATE, SYMBOL_RATE
    from testbed.recording import frames
    from testbed.recording.layout import SAMPLE_RATE_RANGE_HZ
    from testbed.recording.reader import open_recording

    def typed(flag: str, text: str | None, *rule: Any) -> float | None:
        return None if text is None else o.quantity(flag, text, *rule)

    told = _Told(
        samples_per_symbol,
        typed("--symbol-rate", symbol_rate, SYMBOL_RATE, *_SYMBOL_RATE_RANGE_HZ),
        typed("--frequency", frequency, HERTZ, *FREQUENCY_RANGE_HZ),
        typed("--sample-rate", sample_rate, RATE, *SAMPLE_RATE_RANGE_HZ),
        typed("--centre", centre, HERTZ, *FREQUENCY_RANGE_HZ),
    )
    if config:
        air = o.load(config, simulate=True)[0].air
        if frequency is None:
            told.carrier_hz, told.carrier_source = air.frequency, f"air.frequency in {config}"
        if samples_per_symbol is None:
            told.symbol_rate_hz = told.symbol_rate_hz or air.symbol_rate
    places: Counter[_Place] = Counter()
    with open_recording(file, datatype, swap_iq) as recording:
        search, rate_hz = _plan(told, recording)
        o.say(_taken_as(told, rate_hz, recording))
        _warn(recording)
        locate = partial(_locate, told, recording, search, rate_hz)
        for seen in frames.sniff(recording, search, lambda seen: locate(seen)[1] != "elsewhere"):
            sighting, place = locate(seen)
            places[place] += 1
            if place != "elsewhere":
                print(dumps(_line(sighting, search, rate_hz)))
    if left_out := places.pop("elsewhere", 0):
        recording.warnings.append(
            f"{left_out} frames lie neither at the carrier nor at its mirror image, and are left "
            f"out. Check {told.carrier_source}. Without --frequency and -c, all are listed."
        )
    if places["mirror"] > places["carrier"]:
        recording.warnings.append(
            f"I and Q look swapped: {places['mirror']} frames lie at the carrier's mirror image "
            f"across the centre, which spoils cfo_hz. {'Leave out' if swap_iq else 'Give'} "
            "--swap-iq, or check --centre."
        )
    _warn(recording)
    found = places.total()
    o.say(f"{found} frames in {recording.sample_count} samples.")
    if not found and "collision" in recording.extensions:
        o.say("This recording holds only replies. `testbed decode` or `replay` reads those.")
    elif not found:
        o.say(_assumed(search, rate_hz, recording))


@dataclass
class _Told:
    """What the flags say."""

    samples_per_symbol: float | None
    symbol_rate_hz: float | None
    carrier_hz: float | None
    sample_rate_hz: float | None
    centre_hz: float | None
    carrier_source: str = "--frequency"


def _plan(told: _Told, recording: "Recording") -> "tuple[Search, float | None]":
    """How to search, and the sample rate if anything gives it."""
    from testbed.config.units import HERTZ
    from testbed.recording.frames import Search
    from testbed.recording.layout import FROM_NAME

    per_symbol, rate_hz = _rates(told, recording)
    if rate_hz is None:
        recording.warnings.append("no sample rate is known, so cfo_hz is null. Give --sample-rate.")
        return Search(per_symbol), None
    if _follows_retuning(told, recording):
        return Search(per_symbol), rate_hz
    centre_hz, tuning = told.centre_hz or recording.frequency_hz, None
    if told.carrier_hz and not centre_hz:
        recording.warnings.append(
            "the recording does not say where it was tuned, so its whole band is searched, and "
            "cfo_hz counts from its centre. Give --centre."
        )
    elif told.carrier_hz and abs(told.carrier_hz - centre_hz) < rate_hz / 2:
        tuning = (told.carrier_hz - centre_hz) / rate_hz
    elif told.carrier_hz:
        recording.warnings.append(
            f"{HERTZ.show(told.carrier_hz)} is outside the band around {HERTZ.show(centre_hz)}, "
            "so all of that is searched, and cfo_hz counts from its centre. Check "
            f"{told.carrier_source}."
        )
    carrier = (told.carrier_hz or centre_hz) / rate_hz or None
    # A name may round the centre, or hold the carrier in its place.
    is_rough = not told.centre_hz and recording.origins.get("centre") == FROM_NAME
    return Search(per_symbol, tuning, carrier, everywhere=is_rough), rate_hz


def _follows_retuning(told: _Told, recording: "Recording") -> bool:
    """Then the whole band is searched, and each frame is held against the tuning of its time."""
    return recording.is_retuned and not told.centre_hz


def _rates(told: _Told, recording: "Recording") -> tuple[float, float | None]:
    """Samples a symbol, and samples a second. Any two of the three rates give the third."""
    from testbed.recording.frames import SAMPLES_PER_SYMBOL_RANGE

    rate_hz, per_symbol = told.sample_rate_hz or recording.sample_rate_hz, told.samples_per_symbol
    implied = rate_hz / told.symbol_rate_hz if told.symbol_rate_hz and rate_hz else None
    if implied and (per_symbol is None or abs(per_symbol / implied - 1) < 1e-3):
        per_symbol = implied
    elif implied and told.sample_rate_hz:
        raise InputError(
            f"that symbol rate makes {implied:g} samples a symbol, not {per_symbol:g}. "
            "Leave out --samples-per-symbol."
        )
    elif told.symbol_rate_hz and per_symbol is not None:
        rate_hz = told.symbol_rate_hz * per_symbol
    elif told.symbol_rate_hz:
        raise recording.error("its sample rate is not recorded. Give --sample-rate.")
    per_symbol = _USUAL_SAMPLES_PER_SYMBOL if per_symbol is None else per_symbol
    low, high = SAMPLES_PER_SYMBOL_RANGE
    if not low <= per_symbol <= high:
        at = f" at {rate_hz:.10g} samples a second" if rate_hz else ""
        raise InputError(
            f"{per_symbol:g} samples a symbol{at} is outside {low:g} to {high:g}. Check the rates, "
            "or record at another."
        )
    return per_symbol, rate_hz


def _taken_as(told: _Told, rate_hz: float | None, recording: "Recording") -> str:
    """The type, rate and centre that are used, each with where it comes from."""
    from testbed.config.units import HERTZ, RATE
    from testbed.recording.layout import GIVEN

    def part(text: str, what: str, is_given: object = False) -> str:
        return f"{text} ({GIVEN if is_given else recording.origins.get(what, 'from its header')})"

    parts = [part(f"Reading {recording.datatype} samples", "datatype")]
    if rate_hz:
        is_given = told.sample_rate_hz or rate_hz != recording.sample_rate_hz
        parts.append(part(f"at {RATE.show(rate_hz)}", "rate", is_given))
    if centre_hz := told.centre_hz or recording.frequency_hz:
        later = " at first" if _follows_retuning(told, recording) else ""
        parts.append(part(f"centred on {HERTZ.show(centre_hz)}{later}", "centre", told.centre_hz))
    return f"{', '.join(parts)}."


def _locate(
    told: _Told,
    recording: "Recording",
    search: "Search",
    rate_hz: float | None,
    sighting: "Sighting",
) -> "tuple[Sighting, _Place]":
    """The sighting with its offset counted from the carrier, if that can be done, and its place.

    A frame is BPSK, so with I and Q swapped it still decodes, and only its place is wrong.
    """
    from testbed.dsp.pulse import ROLLOFF

    follows = _follows_retuning(told, recording)
    if not (rate_hz and told.carrier_hz and (follows or search.tuning is not None)):
        return sighting, "unsure"
    tuning_hz = told.carrier_hz - (told.centre_hz or recording.frequency_at(sighting.end_sample))
    if follows:
        sighting = replace(sighting, offset=sighting.offset - tuning_hz / rate_hz)
    cfo_hz, reach_hz = sighting.offset * rate_hz, _CRYSTAL_ERROR * told.carrier_hz
    if abs(cfo_hz) < reach_hz:
        return sighting, "carrier"
    if abs(cfo_hz + 2 * tuning_hz) < min(reach_hz, abs(cfo_hz) / 2):
        return sighting, "mirror"
    covers_the_carrier = abs(sighting.offset) * search.samples_per_symbol < (1 + ROLLOFF) / 2
    return sighting, "unsure" if covers_the_carrier or search.everywhere else "elsewhere"


def _assumed(search: "Search", rate_hz: float | None, recording: "Recording") -> str:
    from testbed.config.units import HERTZ, RATE

    rates, where = "", "anywhere in the band"
    if rate_hz:
        symbol_rate = rate_hz / search.samples_per_symbol
        rates = f" ({symbol_rate:.10g} symbols a second at {RATE.show(rate_hz)})"
        if search.tuning is not None and not search.everywhere:
            where = f"{HERTZ.show(round(search.tuning * rate_hz))} from the centre"
    return (
        f"That assumed {search.samples_per_symbol:g} samples a symbol{rates}, {recording.datatype} "
        f"samples, and a carrier {where}. If any of that is wrong, give the right value: see "
        "`testbed sniff --help`. The air's --symbol-rate can also come from its lab, with -c."
    )


def _line(sighting: "Sighting", search: "Search", rate_hz: float | None) -> dict[str, Any]:
    frame = sighting.frame
    return {
        "end_sample": round(sighting.end_sample, 3),
        "cfo_hz": rate_hz and round(sighting.offset * rate_hz, 2),
        "cfo_cycles_per_symbol": round(sighting.offset * search.samples_per_symbol, 7),
        "snr_db": round(sighting.snr_db, 1),
        "kind": frame.kind.name.lower(),
        "frame_code": frame.frame_code,
        "network_id": frame.network_id,
        "nonce": frame.nonce,
        "sequence": frame.sequence,
        "code": frame.code,
        "ack_symbols": frame.ack_symbols,
        "cover": frame.cover,
        "turnaround_symbols": frame.turnaround_symbols,
        "receivers": [receiver.address for receiver in frame.receivers],
        "addressing": "range" if frame.standing else "list",
        "muted": [receiver.address for receiver in frame.receivers if receiver.mute],
        "corrected": list(frame.standing.by_address if frame.standing else frame.identifiers),
        "payload": frame.payload.hex(),
    }


def _warn(recording: "Recording") -> None:
    for warning in recording.take_warnings():
        o.say(f"warning: {warning}")
