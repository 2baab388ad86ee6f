"""Read one JSON request, carry it out for this host's nodes, and print one JSON result."""

import json
import os
import re
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from nodes.deploy.host.commands import Failure, run
from nodes.deploy.host.delivery import Delivery, incoming, stage_all
from nodes.deploy.host.fetch import File
from nodes.deploy.host.files import refuse_noexec, with_room
from nodes.deploy.host.install import ONLINE, environment, release
from nodes.deploy.host.interpreter import Interpreter, Interpreters
from nodes.deploy.host.node import Node, hosts_folder, release_of
from nodes.deploy.host.prune import held_off, prune
from nodes.deploy.host.rights import stale_rights

_PARALLEL_NODES = 16
_UHD_PATH = "TESTBED_UHD_PATH"
_CLOCK_SLACK_S = 600
"""More than a login may take, between the basestation's reading of its clock and ours."""
_KEYS_REPLACED = (
    "it had the keys of another data folder, and now has those of this one. If your service has "
    "another --data, deploy again with that."
)
_OTHER_KEYS = "it has the keys of another data folder. Run `testbed deploy` with this --data."
Json = dict[str, Any]


def main(installed: list[str]) -> None:
    """`installed` lists the host's interpreters."""
    os.umask(0o077)
    interpreters = Interpreters(tuple(dict.fromkeys(installed)), os.environ.get("PYTHONPATH", ""))
    # A login script's settings for Python would lend the agent packages that it then lacks.
    for name in [name for name in os.environ if name.startswith("PYTHON")]:
        del os.environ[name]
    request = json.loads(sys.stdin.buffer.readline())
    request["behind_s"] = request["time_s"] - time.time()
    prefix = Path.home() / Path(request["prefix"]).expanduser()
    nodes = {name: Node(prefix, wanted["slug"]) for name, wanted in request["nodes"].items()}
    try:
        if request["action"] == "deploy":
            result = _deploy(prefix, request, nodes, interpreters)
        else:
            result = {
                name: _inspect(node, request) | _lacks(node, request["nodes"][name])
                for name, node in nodes.items()
            }
    except (Failure, OSError) as error:
        result = dict.fromkeys(nodes, _failed(error, prefix))
    print("\n" + json.dumps({"result": result}), flush=True)


def _deploy(prefix: Path, request: Json, nodes: dict[str, Node], pythons: Interpreters) -> Json:
    with held_off(prefix), incoming(hosts_folder(prefix)) as staging:
        refuse_noexec(prefix)
        launcher = release(prefix, request["release"]) / "testbed-agent"
        prepared: dict[str, Json | Failure] = {}
        for wanted in request["nodes"].values():
            if _kind(wanted) not in prepared:
                try:
                    setup = _prepare(prefix, launcher, wanted, pythons, request["wheels"])
                    prepared[_kind(wanted)] = setup
                except Failure as failure:
                    prepared[_kind(wanted)] = _with_dates(failure, request["behind_s"])

        setups = {name: prepared[_kind(wanted)] for name, wanted in request["nodes"].items()}
        deliveries = {
            name: Delivery(nodes[name].folder, wanted["files"])
            for name, wanted in request["nodes"].items()
        }
        setups |= _stage(
            {name: each for name, each in deliveries.items() if isinstance(setups[name], dict)},
            staging,
        )

        def switch(name: str) -> Json:
            credentials = request["nodes"][name]["credentials"]
            return _switch(nodes[name], setups[name], credentials, deliveries[name])

        with ThreadPoolExecutor(_PARALLEL_NODES) as pool:
            result = dict(zip(nodes, pool.map(switch, nodes), strict=True))
    # After a failure, the next try needs what has been installed for it.
    if all(each["state"] != "failed" for each in result.values()):
        prune(prefix)
    return result


def _stage(deliveries: dict[str, Delivery], staging: Path) -> dict[str, Failure]:
    """Fetch the nodes' files. Returns why not, for each node that cannot have its own."""
    failures: dict[str, Failure] = {}
    for name, delivery in deliveries.items():
        try:
            delivery.refuse_obstacles()
        except Failure as failure:
            failures[name] = failure
    others = {name: each for name, each in deliveries.items() if name not in failures}
    try:
        stage_all(list(others.values()), staging)
    except Failure as failure:
        failures |= dict.fromkeys(others, failure)
    except OSError as error:
        failures |= dict.fromkeys(others, with_room(error, staging))
    return failures


def _with_dates(failure: Failure, behind_s: float) -> Failure:
    """A wrong clock makes a good certificate look bad, as on a Raspberry Pi that has no NTP."""
    is_off, said = abs(behind_s) > _CLOCK_SLACK_S, str(failure)
    # pip names the certificate only when it retries. Otherwise it just finds no versions.
    if not re.search("not yet valid|has expired", said) and not (is_off and ONLINE in said):
        return failure
    here, there = (
        time.strftime("%Y-%m-%d %H:%M UTC", time.gmtime(time.time() + ahead_s))
        for ahead_s in (0, behind_s)
    )
    remedy = (
        f"If ours is right, run `sudo date -s '{there}'` there. Or deploy with --wheels."
        if is_off
        else "If both are right, the index's certificate is at fault: deploy with --wheels."
    )
    return Failure(f"{failure} Its clock says {here}, and ours {there}. {remedy}")


def _kind(wanted: Json) -> str:
    """Nodes of one kind share a command, which is checked once."""
    return repr([wanted["python"], wanted["driver"], wanted["requirements"]])


def _prepare(
    prefix: Path, launcher: Path, wanted: Json, pythons: Interpreters, wheels: list[File]
) -> Json:
    """Install for such a node, and see its agent load. Returns its setup, less the credentials."""
    base = pythons.choose(wanted["python"], wanted["driver"])
    python, build = environment(prefix, base, wanted["requirements"], wheels)
    command = [str(python), "-E", str(launcher)]
    variables = _variables(base, wanted["driver"])
    check = run(*command, "--check", wanted["driver"], "--json", env=os.environ | variables)
    if not check.ok:
        raise Failure(f"the new agent cannot start: {check.said.removeprefix('error: ')}.")
    loaded = json.loads(check.json_line())
    return {
        "command": command,
        "variables": variables,
        "build": build,
        "requirements": wanted["requirements"],
        "python": {"named": wanted["python"], "path": base.path, "version": base.version},
        "driver": {part: text for part, text in loaded.items() if part != "version"},
    }


def _variables(python: Interpreter, driver: str) -> dict[str, str]:
    """What lets the agent find its driver as the login does. systemd runs no login script."""
    # The agent finds the distribution's own by itself, and rightly looks under /usr/local first.
    folder = python.uhd_folder if driver == "uhd" else None
    found = {_UHD_PATH: folder} if folder and not folder.startswith("/usr/lib") else {}
    return found | {
        name: value
        for name, value in os.environ.items()
        if name in ("LD_LIBRARY_PATH", _UHD_PATH) or name.startswith("UHD_")
    }


def _switch(node: Node, setup: Json | Failure, credentials: Json, delivery: Delivery) -> Json:
    if isinstance(setup, Failure):
        kept = " The old agent is still running." if node.pid() else ""
        return {"state": "failed", "error": f"{setup}{kept}"}
    try:
        had_others = _has_other_keys(node.setup(), credentials["basestation_key"])
        state = node.switch_to(setup | {"credentials": credentials})
        delivery.finish()  # Only now, so that an agent which is rolled back keeps its files.
    except (Failure, OSError) as error:
        return _failed(error, node.folder)
    return {
        "state": state,
        "python": setup["python"],
        "driver": setup["driver"],
        "requirements": setup["requirements"],
        "files": delivery.summary(),
        "warning": _warning(node, _KEYS_REPLACED if had_others else None),
    }


def _inspect(node: Node, request: Json) -> Json:
    if request["action"] == "stop":
        node.stop()
    setup = node.setup()
    if not setup:
        return {"state": "not deployed"}
    has_others = _has_other_keys(setup, request.get("basestation_key"))
    return {
        "state": "running" if node.pid() else "stopped",
        "release": release_of(setup["command"]),
        "manager": "systemd" if node.unit.exists() else "detached",
        "python": setup.get("python", {}),
        "driver": setup.get("driver", {}),
        "requirements": setup.get("requirements", []),
        "warning": _warning(node, _OTHER_KEYS if has_others else None),
        "log": node.tail(request["lines"]) if request["action"] == "logs" else [],
    }


def _lacks(node: Node, wanted: Json) -> Json:
    """What a deploy would do with its files, if the request lists any."""
    return {"files": Delivery(node.folder, wanted["files"]).summary()} if "files" in wanted else {}


def _has_other_keys(setup: Json | None, basestation_key: str | None) -> bool:
    if not (setup and basestation_key):
        return False
    return bool(setup["credentials"]["basestation_key"] != basestation_key)


def _warning(node: Node, on_keys: str | None) -> str | None:
    return " ".join(filter(None, [on_keys, stale_rights(node.pid(), node.unit.exists())])) or None


def _failed(error: Exception, folder: Path) -> Json:
    failure = error if isinstance(error, Failure) else with_room(error, folder)
    return {"state": "failed", "error": str(failure)}
