"""Keep a deployed agent running, and keep its log. The same under systemd and without it."""

import fcntl
import json
import logging
import os
from contextlib import closing, suppress
from functools import partial
from logging.handlers import RotatingFileHandler
from pathlib import Path

from nodes.credentials import Credentials
from nodes.hosting import start_agents
from testbed.errors import TestbedError
from testbed.plugins import sources
from testbed.runtime import process
from testbed.runtime.watch import Watch


def supervise(folder: Path, names: list[str]) -> None:
    """Run the agent that `setup.json` describes, with those imports, until a stop signal."""
    setup = json.loads((folder / "setup.json").read_text())
    credentials = Credentials(**setup["credentials"] | {"inbox": folder / "received"})
    users_code = [sources.find(name) for name in names]
    os.environ.update(setup["variables"])
    log = logging.Logger("agent")
    log.addHandler(RotatingFileHandler(folder / "agent.log", "a", 1 << 20, 1, "utf-8"))

    def note(event: str) -> None:
        with suppress(OSError), (folder / "state").open("a") as state:
            if state.tell() < 100:  # Only a deploy reads it, just after the start.
                state.write(f"{event}\n")

    def on_news(has_loaded: object) -> None:
        if has_loaded:
            note("started")

    def on_end(error: TestbedError) -> None:
        log.info("error: %s", error)
        note("ended")

    # The agent inherits standard error, so even what a driver prints as it dies reaches the log.
    said, saying = os.pipe()
    os.dup2(saying, 2)
    start = partial(start_agents, credentials, users_code, logging.INFO)
    process.interrupt_on_signals()
    with (folder / "pid").open("a") as lock, suppress(KeyboardInterrupt):
        fcntl.lockf(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        lock.truncate(0)
        print(os.getpid(), file=lock, flush=True)
        with os.fdopen(said, errors="replace") as lines, closing(Watch(start, on_news, on_end)):
            for line in lines:
                log.info("%s", line.rstrip())
