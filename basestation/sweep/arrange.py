"""From a point's settings to the lab and the request's fields that give them."""

import math
from collections.abc import Collection
from typing import Any

from basestation.sweep.grid import Settings
from basestation.sweep.site import Site
from testbed import defaults
from testbed.config import edits
from testbed.config.lab import PACKAGED_LAB, LabConfig
from testbed.config.loading import lab_of
from testbed.errors import InputError
from testbed.study.rates import spread_snrs_db

NEEDS_FRAMES = ("ppm", "turnaround", "allan_deviation")
"""These act through the frame, so a model of the ACK window alone cannot show them."""
SIMULATED_ONLY = ("snr_db", "power_spread_db", "timing_error", *NEEDS_FRAMES)
_FRAME_SNR_DB = 25.0
"""Frames must still get through when the replies are far weaker than any frame could be."""
_AS_FIELDS = ("code", "decoder", "ack_symbols", "active", "reply_probability")
_AS_SIM = {"ppm": "ppm_range", "allan_deviation": "allan_deviation"}
_OF_LEVELS = ("sim.snr_db", "sim.path_loss_db", "trial.level_db")
_RIVALS = {
    **{name: (f"trial.{name}",) for name in (*_AS_FIELDS, "receivers")},
    "phases": ("trial.coherent",),
    "snr_db": _OF_LEVELS,
    "power_spread_db": _OF_LEVELS,
    "tx_gain_db": ("trial.level_db",),
    "timing_error": ("sim.timing_jitter",),
    "ppm": ("sim.ppm_range", "sim.ppm"),
    "allan_deviation": ("sim.allan_deviation",),
    "turnaround": ("air.turnaround",),
}
"""What each axis that has a flag of its own sets."""


def require_possible(names: Collection[str], site: Site) -> None:
    """Raise InputError unless a point here can have all those settings."""
    for name in names:
        if rivals := [rival for rival in _RIVALS.get(name, ()) if rival in names]:
            raise InputError(f"{name} sets {rivals[0]}, which is given as well. Remove one.")
        is_of_the_lab = name in SIMULATED_ONLY or name.startswith(("sim.", "air."))
        if site.service and is_of_the_lab:
            raise InputError(
                f"{name} cannot be set on boards, nor through a service. Sweep tx_gain_db, or "
                "leave out --url and TESTBED_URL."
            )
        is_of_the_simulator = name.startswith("sim.") and site.radios == "real"
        if site.lends_radios and (name in SIMULATED_ONLY or is_of_the_simulator):
            raise InputError(
                f"{name} cannot be set on boards. Sweep tx_gain_db, or add --simulate."
            )


def fields_at(point: Settings, site: Site) -> dict[str, Any]:
    """The request's fields at that point. Power control is off where it would undo a level."""
    fields = {name: point[name] for name in _AS_FIELDS if name in point}
    if "phases" in point:
        fields["coherent"] = point["phases"] == "aligned"
    if _sets_snr(point):
        fields |= {"power_control": False, "level_db": _level_db(point)}
    elif "tx_gain_db" in point:
        fields |= {"power_control": False, "level_db": point["tx_gain_db"]}
    nodes = site.headroom_db
    if site.lends_radios:
        if point.get("receivers", 0) > len(nodes):
            raise InputError(
                f"the lab has only {len(nodes)} nodes. Sweep no more receivers than that."
            )
        fields |= {"receivers": list(nodes)[: point["receivers"]]} if "receivers" in point else {}
    elif "receivers" in point:
        nodes = dict.fromkeys(edits.numbered_nodes(point["receivers"]), 0.0)
    for name, headroom_db in nodes.items():
        if fields.get("level_db", 0) > headroom_db:
            raise InputError(f"that TX gain is past {name}'s limit. Raise its max_tx_gain_db.")
    return fields | within("trial", point)


def lab_at(point: Settings, site: Site, air: dict[str, Any], coherent: bool) -> LabConfig:
    """The site's lab with that point's settings, and with those keys of `air`."""
    lab, sim = edits.section(site.written), within("sim", point)
    if "receivers" in point and not site.lends_radios:
        nodes = edits.numbered_nodes(point["receivers"])
        lab = {"air": lab.get("air"), "sim": lab.get("sim"), "nodes": nodes}
    elif site.file == PACKAGED_LAB:
        lab = edits.giving_way(lab, sim)
    for_all = {key: point[name] for name, key in _AS_SIM.items() if name in point}
    lab = edits.with_keys(edits.giving_way(lab, for_all), "sim", sim | for_all)
    turnaround = {"turnaround": point["turnaround"]} if "turnaround" in point else {}
    lab = edits.with_keys(lab, "air", air | within("air", point) | turnaround)
    config = lab_of(lab, site.mode, coherent, site.file.parent)
    if not (_sets_snr(point) or "timing_error" in point):
        return config
    nodes = edits.one_by_one(lab["nodes"], config.nodes)
    links = zip(nodes.items(), _links(point, config), strict=True)
    lab["nodes"] = {name: edits.with_keys(node, "sim", link) for (name, node), link in links}
    return lab_of(lab, site.mode, coherent, site.file.parent)


def of_the_lab(point: Settings) -> Settings:
    """The settings that `lab_at` depends on."""
    own = ("receivers", "tx_gain_db", *SIMULATED_ONLY)
    return {n: value for n, value in point.items() if n in own or n.startswith(("sim.", "air."))}


def within(section: str, point: Settings) -> Settings:
    """The settings whose names begin with that word and a dot, without those."""
    start = f"{section}."
    return {name.removeprefix(start): v for name, v in point.items() if name.startswith(start)}


def require_levels(point: Settings) -> None:
    """Raise InputError if the simulator has no such SNRs."""
    if not -60 <= _weakest_db(point) <= 79 - point.get("power_spread_db", 0):
        raise InputError("SNR, TX gain and spread add up to outside -60 to 79 dB. Narrow them.")


def _sets_snr(point: Settings) -> bool:
    return "snr_db" in point or "power_spread_db" in point


def _weakest_db(point: Settings) -> float:
    return float(point.get("snr_db", defaults.SWEEP_SNR_DB) + point.get("tx_gain_db", 0))


def _level_db(point: Settings) -> int:
    """Links are made good enough for frames, and the nodes reply so much more softly."""
    return min(0, math.floor(_weakest_db(point) - _FRAME_SNR_DB))


def _links(point: Settings, config: LabConfig) -> list[dict[str, float]]:
    """The keys that the point sets in each node's `sim` section."""
    common = {}
    if "timing_error" in point:
        common["timing_jitter"] = point["timing_error"] / config.air.symbol_rate
    if not _sets_snr(point):
        return [common] * len(config.nodes)
    require_levels(point)
    weakest_db, spread_db = _weakest_db(point) - _level_db(point), point.get("power_spread_db", 0)
    snrs_db = spread_snrs_db(weakest_db, spread_db, len(config.nodes))
    return [common | {"snr_db": snr_db} for snr_db in snrs_db.tolist()]
