"""What was on the air in a round, in sentences."""

from basestation.models import Pulse, Spectrum, Tone
from testbed.prose import listed

NOTICED_DB = 8
"""Under this, a level may be the scatter of the noise itself."""


def in_sentences(seen: Spectrum, spoiler: str | None, has_removed: bool) -> list[str]:
    """`spoiler` is what makes the samples untrue, such as clipping."""
    if spoiler:
        return [f"The samples are spoiled ({spoiler}), so no level can be measured in them."]
    said = []
    if seen.tones:
        tones = [f"{t.offset_hz / 1e3:+.1f} kHz{_level(t)}" for t in seen.tones]
        what = "tones at" if tones[1:] else "a tone at"
        said.append(f"The fit removed {what} {listed(tones)}.")
    if seen.pulses:
        spans = [f"{p.first_symbol} to {p.last_symbol}{_level(p)}" for p in seen.pulses]
        what = "pulses in" if spans[1:] else "a pulse in"
        said.append(f"The fit removed {what} symbols {listed(spans)}.")
    if not said:
        what = "something that could not be measured" if has_removed else "nothing"
        said.append(f"The fit removed {what}.")
    if (seen.noise_rise_db or 0) >= NOTICED_DB:
        said.append(
            f"What could not be removed raised the noise by {seen.noise_rise_db:.0f} dB: "
            "interference, or strong nodes' jitter."
        )
    if seen.outside_db is not None:
        said.append(f"Outside our band, there is a mean power of {seen.outside_db:.0f} dB.")
    return said


def _level(found: Tone | Pulse) -> str:
    return "" if found.level_db is None else f" ({found.level_db:.0f} dB)"
