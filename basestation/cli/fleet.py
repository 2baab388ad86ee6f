"""`testbed deploy`, `nodes`, `logs` and `stop`."""

from dataclasses import asdict
from json import dumps
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from basestation.cli import options as o
from testbed.errors import InputError, TestbedError
from testbed.prose import harmless, plural
from testbed.runtime.host import refuse_windows

if TYPE_CHECKING:
    from nodes.deploy.fleet import Fleet
    from testbed.config.lab import LabConfig
    from testbed.plugins.sources import Import

DEFAULT_PREFIX = "~/.local/share/collision-testbed"
_ON_WINDOWS = "Commands here can use a running service with --url."
SshConfig = Annotated[Path | None, Option(exists=True, dir_okay=False, help="As ssh -F takes.")]
Prefix = Annotated[str, Option(help="Where agents are installed on the hosts.")]
UnusedData = Annotated[Path, Option("--data", help="Accepted, and not needed.")]


def deploy(
    config: o.Config = None,
    data: o.Data = o.DEFAULT_DATA,
    ssh_config: SshConfig = None,
    prefix: Prefix = DEFAULT_PREFIX,
    wheels: Annotated[Path | None, Option(help="A folder of wheels, for offline hosts.")] = None,
    imports: o.Imports = None,
    dry_run: Annotated[bool, Option("--dry-run", help="Say what would be done.")] = False,
    json: o.Json = False,
) -> None:
    """Install and start an agent for every node that has a host.

    It also sends the lab's `files`, and installs its `requirements`.

    Example: testbed deploy -c my-lab.yaml --wheels wheels/
    """
    refuse_windows("`testbed deploy`", _ON_WINDOWS)

    from basestation.cli.remote import await_online
    from basestation.lab.addresses import control_address, control_warning
    from basestation.lab.keys import Keys, stored_public_key
    from nodes.credentials import Credentials
    from nodes.deploy.bundle import Bundle
    from testbed.config.lab import Mode
    from testbed.config.loading import find_imports

    lab = o.read_lab(config, Mode.AS_WRITTEN)
    users_code = find_imports(lab, config, imports or ())
    _try_here(lab, users_code)
    fleet, bundle = _fleet(lab, prefix, ssh_config), Bundle(wheels, users_code)
    if not fleet.names:
        raise InputError("no node has a `host`. Add one, or just use `testbed run`.")
    if warning := control_warning(fleet.config):
        o.say(warning)
    if dry_run:
        _report([asdict(state) for state in fleet.rehearse(bundle, stored_public_key(data))], json)
        return
    o.make_folder(data, "--data")
    keys, (host, port) = Keys(data, fleet.names), control_address(fleet.config)

    def credentials(name: str) -> Credentials:
        key, own = keys.basestation.public, {name: keys.deployed(name)}
        return Credentials(host=host, port=port, basestation_key=key, nodes=own)

    o.say(f"Deploying {plural(len(fleet.names), 'agent')}. A first install takes a while.")
    rows = [asdict(state) for state in fleet.deploy(bundle, credentials)]
    seen = await_online(data, [row["name"] for row in rows if not row["error"]], 30)
    for row in (row for row in rows if seen is not None and not row["error"]):
        node = (seen or {}).get(row["name"])
        row["online"] = bool(node and node.online)
        if node is None:
            row["error"] = "the running service does not know this node. Restart it."
        elif not node.online:
            row["error"] = node.error or f"it has not connected. Can it reach {host}:{port}?"
    if seen is None:
        o.say("The agents will connect once `testbed serve` or `run` is up.")
    _report(rows, json)


def nodes(
    config: o.Config = None,
    data: o.Data = o.DEFAULT_DATA,
    ssh_config: SshConfig = None,
    prefix: Prefix = DEFAULT_PREFIX,
    json: o.Json = False,
) -> None:
    """Show whether each node's agent runs, and whether the service has it online.

    Example: testbed nodes --json
    """
    refuse_windows("`testbed nodes`", _ON_WINDOWS)

    from basestation.cli.remote import await_online
    from basestation.lab.keys import stored_public_key
    from testbed.config.loading import load_lab

    fleet = _fleet(load_lab(config), prefix, ssh_config)
    states = {state.name: asdict(state) for state in fleet.status(stored_public_key(data))}
    seen = await_online(data, [], 0) or {}
    rows = []
    for name in fleet.config.nodes:
        row = states.get(name, {"name": name, "host": None, "state": "local", "error": None})
        node = seen.get(name)
        rows.append(
            row
            | {"online": bool(node and node.online), "error": row["error"] or (node and node.error)}
        )
    _report(rows, json, may_fail=False)


def logs(
    node: Annotated[str, Argument(help="The node's name.")],
    config: o.Config = None,
    lines: Annotated[int, Option(min=1, max=100_000, help="How many, from the end.")] = 100,
    _data: UnusedData = o.DEFAULT_DATA,
    ssh_config: SshConfig = None,
    prefix: Prefix = DEFAULT_PREFIX,
    json: o.Json = False,
) -> None:
    """Print a deployed agent's log.

    Example: testbed logs alpha --lines 20
    """
    refuse_windows("`testbed logs`", _ON_WINDOWS)

    from dataclasses import replace

    from testbed.config.lab import resolve_names
    from testbed.config.loading import load_lab

    fleet = _fleet(load_lab(config), prefix, ssh_config)
    (name,) = resolve_names([node], fleet.config, "node")
    if name not in fleet.names:
        raise InputError(f"{name} has no host, so it logs to the basestation's terminal.")
    (state,) = replace(fleet, names=[name]).logs(lines)
    if state.state in ("failed", "not deployed"):
        raise TestbedError(f"{name}: {state.error or 'not deployed there. Run `testbed deploy`.'}")
    print(dumps(asdict(state)) if json else harmless("\n".join(state.log)))


def stop(
    config: o.Config = None,
    _data: UnusedData = o.DEFAULT_DATA,
    ssh_config: SshConfig = None,
    prefix: Prefix = DEFAULT_PREFIX,
    json: o.Json = False,
) -> None:
    """Stop the deployed agents. `testbed deploy` starts them again.

    Example: testbed stop -c my-lab.yaml
    """
    refuse_windows("`testbed stop`", _ON_WINDOWS)

    from testbed.config.loading import load_lab

    fleet = _fleet(load_lab(config), prefix, ssh_config)
    _report([asdict(state) for state in fleet.stop()], json)


def _try_here(lab: "LabConfig", users_code: "tuple[Import, ...]") -> None:
    """Run the user's files, unless this host lacks their packages. The nodes' hosts will."""
    from testbed.config.requirements import unmet
    from testbed.plugins import imports

    if lack := next(unmet(lab.requirements), None):
        o.say(f"warning: {lack} on this host. Install it, if your code imports it here too.")
        return
    for each in users_code:
        imports.run(each)


def _fleet(config: "LabConfig", prefix: str, ssh_config: Path | None) -> "Fleet":
    from basestation.lab.addresses import deployed_nodes
    from nodes.deploy.fleet import Fleet

    return Fleet(config, deployed_nodes(config), prefix, ssh_config)


def _report(rows: list[dict[str, Any]], json: bool, may_fail: bool = True) -> None:
    from basestation.cli.display import print_table

    if json:
        print(dumps({"items": [{k: v for k, v in row.items() if k != "log"} for row in rows]}))
    else:
        online = {True: "yes", False: "no", None: "-"}
        cells = [
            (r["name"], r["host"] or "-", r["state"], online[r.get("online")], r["error"] or "")
            for r in rows
        ]
        print_table(("Node", "Host", "Agent", "Online", "Problem"), cells, text=5)
        for row in (row for row in rows if row.get("driver")):
            parts = {"python": row["python"]["path"]} | row["driver"]
            print(f"{row['name']}: {', '.join(f'{part} {text}' for part, text in parts.items())}")
        for row in (row for row in rows if any(row.get("files", {}).values())):
            print(f"{row['name']}: {_files_in_words(row['files'], row['state'])}")
    for row in (row for row in rows if row.get("warning")):
        o.say(f"{row['name']} on {row['host']}: {row['warning']}")
    if may_fail and (failed := [row for row in rows if row["error"]]):
        first = f"{failed[0]['name']} on {failed[0]['host']}: {failed[0]['error']}"
        raise TestbedError(f"{len(failed)} of {len(rows)} nodes failed. {first}")


def _files_in_words(files: dict[str, int], state: str) -> str:
    sent, removed = ("to send", "to remove") if state.startswith("would") else ("sent", "removed")
    return (
        f"{plural(files['count'], 'file')}, {files['sent']} {sent} "
        f"({files['sent_bytes'] / 1e6:,.1f} MB), {files['removed']} {removed}"
    )
