"""The `testbed-agent` command. It uses argparse, since a node's host has no typer."""

import argparse
import importlib
import json
import logging
import sys
from pathlib import Path

from nodes import LOG_FORMAT
from testbed.errors import InputError, TestbedError, suggest
from testbed.plugins import imports
from testbed.runtime import process
from testbed.runtime.host import refuse_windows
from testbed.version import __version__


def main() -> None:
    """Run the nodes named in the credentials until told to stop."""
    parser = argparse.ArgumentParser(
        prog="testbed-agent",
        description="Answer the basestation's frames. `testbed run`, `serve` and `deploy` start "
        "this for you.",
        epilog="Example: testbed-agent --credentials credentials.json",
    )
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument(
        "--credentials",
        metavar="FILE",
        help="JSON with the basestation's address and the keys; with -, one line of standard "
        "input, and the agent stops when that closes",
    )
    source.add_argument(
        "--supervise", metavar="FOLDER", help="run a deployed node's agent, and restart it"
    )
    source.add_argument("--check", metavar="DRIVER", help="see that an agent could start here")
    parser.add_argument(
        "--import",
        dest="imports",
        metavar="FILE",
        action="append",
        default=[],
        help="a Python file that registers codes",
    )
    parser.add_argument("--quiet", action="store_true", help="log only errors")
    parser.add_argument("--json", action="store_true", help="print a JSON line at the end")
    parser.add_argument("--version", action="version", version=__version__)
    arguments = parser.parse_args()
    level = logging.WARNING if arguments.quiet else logging.INFO
    logging.basicConfig(level=level, format=LOG_FORMAT)
    process.prepare()
    try:
        refuse_windows("a node's agent")
        if arguments.supervise:
            from nodes.deploy.supervisor import supervise

            supervise(Path(arguments.supervise), arguments.imports)
            return
        for name in arguments.imports:
            imports.load(name)
        result = _check(arguments.check) if arguments.check else {}
        if arguments.credentials:
            _run(arguments.credentials)
    except TestbedError as error:
        parser.exit(error.exit_code, f"error: {error}\n")
    if arguments.json:
        print(json.dumps({"version": __version__} | result))


def _check(driver: str) -> dict[str, str]:
    importlib.import_module("nodes.hosting")
    from testbed.config.radio.drivers import DRIVERS
    from testbed.radio.backends import driver_versions

    if driver not in DRIVERS:
        raise InputError(f"there is no driver '{driver}'. {suggest(driver, DRIVERS)}")
    return driver_versions(driver)


def _run(source: str) -> None:
    from nodes.credentials import Credentials
    from nodes.hosting import run_agents

    try:
        text = sys.stdin.readline() if source == "-" else Path(source).read_text("utf-8")
        credentials = Credentials.model_validate_json(text)
    except (OSError, ValueError) as error:
        cause = error.strerror if isinstance(error, OSError) else "it is not a credentials file"
        raise InputError(
            f"cannot read {source}: {cause}. See docs/reference/deployment.md."
        ) from None
    if source == "-":
        process.stop_with_input()
    run_agents(credentials)
