"""The `testbed-agent` command. It uses argparse, since a lab starts many of these at once."""

import argparse
import json
import logging
import os
import signal
import sys
import threading
from pathlib import Path

from testbed import __version__, process
from testbed.errors import InputError, TestbedError


def main() -> None:
    """Run the nodes named in the credentials until told to stop."""
    parser = argparse.ArgumentParser(
        prog="testbed-agent",
        description="Answer the basestation's frames. `testbed run`, `serve` and `deploy` start "
        "this for you.",
        epilog="Example: testbed-agent --credentials credentials.json",
    )
    parser.add_argument(
        "--credentials",
        required=True,
        metavar="FILE",
        help="the file that `testbed deploy` wrote; with -, one line of standard input, and the "
        "agent stops when that closes",
    )
    parser.add_argument("--quiet", action="store_true", help="log only errors")
    parser.add_argument("--json", action="store_true", help="print a JSON line on stopping")
    parser.add_argument("--version", action="version", version=__version__)
    arguments = parser.parse_args()
    level = logging.WARNING if arguments.quiet else logging.INFO
    logging.basicConfig(level=level, format="%(asctime)s %(name)s: %(message)s")
    process.prepare()
    try:
        names = _run(arguments.credentials)
    except TestbedError as error:
        parser.exit(error.exit_code, f"error: {error}\n")
    if arguments.json:
        print(json.dumps({"stopped": names}))


def _run(source: str) -> list[str]:
    stop = threading.Event()
    for number in process.stop_signals():
        signal.signal(number, lambda *_: stop.set())

    from nodes.agent import Agent
    from nodes.credentials import Credentials

    try:
        text = sys.stdin.readline() if source == "-" else Path(source).read_text("utf-8")
        credentials = Credentials.model_validate_json(text)
    except (OSError, ValueError) as error:
        cause = error.strerror if isinstance(error, OSError) else "it is not a credentials file"
        raise InputError(f"cannot read {source}: {cause}. `testbed deploy` writes one.") from None

    def stop_with_parent() -> None:
        while os.read(0, 4096):
            pass
        stop.set()

    failures = []

    def serve(name: str) -> None:
        try:
            Agent(name, credentials, stop).run()
        except Exception as error:
            logging.getLogger(f"agent.{name}").exception("stopped by a fault in the agent")
            failures.append(error)
            stop.set()

    if source == "-":
        threading.Thread(target=stop_with_parent, daemon=True).start()
    agents = [threading.Thread(target=serve, args=(name,)) for name in credentials.nodes]
    for agent in agents:
        agent.start()
    for agent in agents:
        agent.join()
    if failures:
        raise TestbedError(f"the agent failed: {failures[0]}. Please report the log above.")
    return list(credentials.nodes)
