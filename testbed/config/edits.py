"""Changes to a lab as it is written, before it is checked and its defaults are chosen."""

from collections.abc import Iterable, Mapping
from typing import Any

from testbed.config.section import plain_key


def numbered_nodes(count: int) -> dict[str, Any]:
    """A `nodes` section of n1, n2 and so on, with nothing stated."""
    return {f"n{number}": {} for number in range(1, count + 1)}


def one_by_one(written: Mapping[str, Any], names: Iterable[str]) -> dict[str, Any]:
    """A sound `nodes` section, with an entry and no `count` for each of the lab's `names`."""
    counted = {name: section(node) for name, node in written.items() if section(node).get("count")}
    for node in counted.values():
        del node["count"]
    single = {name: node for name, node in written.items() if name not in counted}
    return {name: single.get(name, counted.get(name.rpartition("-")[0])) for name in names}


def section(written: Any) -> dict[str, Any]:
    """A copy of a sound section, with its keys as we spell them. An empty one may be None."""
    return {plain_key(key): value for key, value in (written or {}).items()}


def with_keys(written: Any, name: str, keys: Mapping[str, Any]) -> Any:
    """With those keys in its section `name`. What is no section is left to be refused later."""
    if not (keys and isinstance(written, dict | None)):
        return written
    whole = section(written)
    if not isinstance(whole.get(name), dict | None):
        return written
    return whole | {name: _without_rivals(whole.get(name), keys) | section(keys)}


def giving_way(written: Any, sim: Mapping[str, Any]) -> dict[str, Any]:
    """A sound lab, without what its radios state that would hide those top-level keys."""
    hiding = set(section(sim))
    hiding |= {"ppm"} if hiding & {"ideal", "ppm_range"} else set()

    def cleared(radio: Any) -> dict[str, Any]:
        own = _without_rivals(section(radio).get("sim"), sim)
        return section(radio) | {"sim": {key: own[key] for key in own if key not in hiding}}

    lab = section(written)
    nodes = {name: cleared(node) for name, node in lab["nodes"].items()}
    return lab | {"basestation": cleared(lab.get("basestation")), "nodes": nodes}


def _without_rivals(written: Any, keys: Mapping[str, Any]) -> dict[str, Any]:
    """A link's level is stated by its SNR or by its path loss, and never by both."""
    levels = {"snr_db", "path_loss_db"}
    replaced = levels if levels & set(section(keys)) else set()
    return {key: value for key, value in section(written).items() if key not in replaced}
