"""What the fast lab does not model, and so refuses."""

from testbed.config.lab import BASESTATION, LabConfig
from testbed.errors import InputError

_MOST_ECHO_SYMBOLS = 0.1
"""Up to here an echo only bends the pulse, which two terms of a series describe to -60 dB."""
_INDOOR_ECHO_S = 70e-9
"""The last ray of the `indoor` environment, at its widest delay spread."""
_MOST_OFFSET = 0.15
"""Of the sample rate, at 4 samples a symbol. Further off, a node begins to lose frames."""


def require_modelled(config: LabConfig, coherent: bool) -> None:
    """Raise InputError, which names the key and the lab that does model it."""
    if config.sim.interference:
        raise _refusal("sim.interference")
    station = config.impairments(BASESTATION)
    for (name, *_), _ in config.alike():
        sim = config.impairments(name)
        if sim.environment == "rayleigh" and coherent:
            message = "no phase can be aligned where each round has a new gain. Leave out coherent."
            raise InputError(f"{name}'s environment is rayleigh, and {message}", "coherent")
        if config.air.turnaround < 2 * max(sim.latency, station.latency):
            raise _refusal("late ACKs, as with an air.turnaround of under twice a radio's latency")
        if sim.ideal:
            continue
        if sim.environment == "campus":
            raise _refusal(f"the campus environment, which {name} has")
        if sim.doppler:
            raise _refusal(f"doppler, which {name} has")
        echo_s = _INDOOR_ECHO_S if sim.environment == "indoor" else sim.max_echo_delay
        if echo_s * config.air.symbol_rate > _MOST_ECHO_SYMBOLS:
            raise _refusal(f"echoes that are a tenth of a symbol late, as {name}'s may be")
        ppm = sum(each.ppm_range if each.ppm is None else abs(each.ppm) for each in (sim, station))
        room_hz = _MOST_OFFSET * config.air.symbol_rate * min(config.air.samples_per_symbol, 4)
        if ppm * 1e-6 * config.air.frequency > room_hz:
            raise _refusal(f"a carrier as far off as {name}'s may be, at this sample rate")


def _refusal(what: str) -> InputError:
    return InputError(
        f"the fast lab does not model {what}. The whole lab does: use `testbed run` without "
        "--fast, a sweep's --full-trials, or local_lab.",
        "fast",
    )
