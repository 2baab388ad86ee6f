"""What was on the air in a round, in sentences."""

from basestation.models import Spectrum
from testbed.prose import listed

NOTICED_DB = 8
"""Under this, a level may be the scatter of the noise itself."""


def in_sentences(seen: Spectrum, spoiler: str | None, has_removed: bool) -> list[str]:
    """`spoiler` is what makes the samples untrue, such as clipping."""
    if spoiler:
        return [f"The samples are spoiled ({spoiler}), so no level can be measured in them."]
    said = []
    if seen.tones:
        tones = [f"{t.offset_hz / 1e3:+.1f} kHz ({t.level_db:.0f} dB)" for t in seen.tones]
        what = "tones at" if tones[1:] else "a tone at"
        said.append(f"The fit removed {what} {listed(tones)}.")
    if seen.pulses:
        spans = [f"{p.first_symbol} to {p.last_symbol} ({p.level_db:.0f} dB)" for p in seen.pulses]
        what = "pulses in" if spans[1:] else "a pulse in"
        said.append(f"The fit removed {what} symbols {listed(spans)}.")
    if said:
        said.append("Those levels are over the noise, as a node's SNR is.")
    elif has_removed:
        said.append("The fit filtered or weighted down something that could not be measured.")
    else:
        said.append("The fit removed nothing.")
    if (seen.noise_rise_db or 0) >= NOTICED_DB:
        said.append(
            f"What could not be removed raised the noise by {seen.noise_rise_db:.0f} dB: "
            "interference, or strong nodes' jitter."
        )
    if seen.outside_db is not None:
        said.append(f"Outside our band, there is a mean power of {seen.outside_db:.0f} dB.")
    return said
