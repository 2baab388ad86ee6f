"""The keys of a lab that are valid, and yet have no effect where they stand."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from testbed.config.sim import Interference, LabSimConfig, SimConfig

_OF_A_PATH = {
    *("snr_db", "path_loss_db", "frame_loss", "distance", "environment"),
    *("echo_db", "max_echo_delay", "doppler", "rician_k_db", "downlink_gain_db"),
}
_NOT_WHEN_IDEAL = {
    *("ppm", "ppm_range", "drift_ppm_per_second", "jitter_deg", "allan_deviation"),
    *("distance", "environment", "filter_db", "echo_db", "max_echo_delay", "doppler"),
    *("rician_k_db", "dc_db", "iq_gain_db", "iq_phase_deg"),
}
_OF_A_PLUTO = (
    *("firmware", "stuck_underflow_flag", "dead_underflow_flag"),
    *("two_channels", "no_fpga_filters", "lo_spurs"),
)
_DRIVERS = {
    **dict.fromkeys(_OF_A_PLUTO, ("pluto",)),
    **dict.fromkeys(("call_time", "link_rate", "open_time", "faults"), ("pluto", "uhd")),
}
"""For the keys that describe an emulated board."""
_KINDS = {"length": ("bursts",), "period": ("bursts", "recording", "lab"), "network_id": ("lab",)}
"""For the keys that only some kinds of interference have."""

Remark = tuple[tuple[str, ...], str]
"""The keys that lead to a setting, and what to say of it."""


class Station(NamedTuple):
    """One radio: where its section is, its driver, its own `sim`, and that with the lab's."""

    keys: tuple[str, ...]
    driver: str
    is_simulated: bool
    own: SimConfig
    in_effect: SimConfig

    @property
    def is_node(self) -> bool:
        """Whether it is not the basestation."""
        return self.keys[0] == "nodes"


def unused_keys(common: LabSimConfig, stations: Sequence[Station]) -> Iterator[Remark]:
    """A key of the `common` section is unused if it is so on every radio that takes it."""
    for station in stations:
        for key in sorted(station.own.model_fields_set):
            if why := _why_unused(key, station):
                yield (*station.keys, "sim", key), f"has no effect, since {why}"
    for key in sorted(common.model_fields_set - {"interference"}):
        takers = [each for each in stations if _takes(key, each)]
        reasons = [_why_unused(key, each) for each in takers] or ["no radio takes it. Remove it."]
        if all(reasons):
            yield ("sim", key), f"has no effect, since {reasons[-1]}"
    for number, source in enumerate(common.interference):
        yield from _unused_in(source, ("sim", "interference", str(number)))


def _takes(key: str, station: Station) -> bool:
    """Whether that radio goes by the lab's value, having none of its own."""
    rivals = {"snr_db", "path_loss_db"} if key in ("snr_db", "path_loss_db") else {key}
    is_its_concern = key != "antennas" if station.is_node else key not in _OF_A_PATH
    return is_its_concern and not rivals & station.own.model_fields_set


def _why_unused(key: str, station: Station) -> str | None:
    sim = station.in_effect
    if key in _OF_A_PATH and not station.is_node:
        return "a path belongs to its node. Move it under a node, or to the top-level sim."
    if key in ("frame_lead", "max_block", "report_delay", "slot") and station.is_node:
        return "it is the basestation's. Move it there."
    if key == "usrp" and station.driver != "uhd":
        return "it is for a radio with the driver uhd. Remove it."
    if key in _DRIVERS and (station.is_simulated or station.driver not in _DRIVERS[key]):
        drivers = " or ".join(_DRIVERS[key])
        return f"it is for a radio with the driver {drivers}, under --emulate. Remove it."
    is_fading = key == "environment" and sim.environment == "rayleigh"
    if sim.ideal and key in _NOT_WHEN_IDEAL and not is_fading:
        return "an ideal radio has no such impairment. Remove it, or `ideal`."
    if key == "ppm_range" and sim.ppm is not None:
        return "ppm is stated. Remove one of the two."
    if key == "rician_k_db" and not sim.doppler:
        return "nothing fades without doppler. Add that."
    if key in ("echo_db", "max_echo_delay") and sim.environment in ("indoor", "campus"):
        return f"the {sim.environment} environment has echoes of its own. Remove one of the two."
    return None


def _unused_in(source: Interference, keys: tuple[str, ...]) -> Iterator[Remark]:
    for key in sorted(source.model_fields_set & _KINDS.keys()):
        if source.kind not in _KINDS[key]:
            why = f"it is for the kind {' or '.join(_KINDS[key])}. Remove it."
            yield (*keys, key), f"has no effect, since {why}"
