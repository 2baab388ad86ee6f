"""Run the agents of some nodes in this process, each on a thread."""

import logging
import signal
import threading
from collections.abc import Sequence
from multiprocessing.connection import Connection

from nodes import LOG_FORMAT
from nodes.agent import Agent
from nodes.credentials import Credentials
from testbed.errors import TestbedError
from testbed.plugins import imports
from testbed.plugins.sources import Import
from testbed.runtime import child, process
from testbed.runtime.files import slug


def start_agents(
    credentials: Credentials, users_code: Sequence[Import], log_level: int
) -> child.Process:
    """In a new process, whose one message says that it has loaded."""
    job = f"agent={slug(next(iter(credentials.nodes)))}"
    return child.Process(job, _serve, credentials, users_code, log_level)


def run_agents(credentials: Credentials) -> None:
    """Until a stop signal."""
    stop, failures = threading.Event(), []
    for number in process.stop_signals():
        signal.signal(number, lambda *_: stop.set())

    def serve(name: str) -> None:
        try:
            Agent(name, credentials, stop).run()
        except Exception as error:
            logging.getLogger(f"agent.{name}").exception("stopped by a fault in the agent")
            failures.append(error)
            stop.set()

    if len(credentials.nodes) > 1:
        process.expect_many_threads()
    agents = [threading.Thread(target=serve, args=(name,)) for name in credentials.nodes]
    for agent in agents:
        agent.start()
    for agent in agents:
        agent.join()
    if failures:
        raise TestbedError(f"the agent failed: {failures[0]}. Please report the log above.")


def _serve(
    parent: Connection,
    credentials: Credentials,
    users_code: Sequence[Import],
    log_level: int,
) -> None:
    child.stop_on_hang_up(parent)
    logging.basicConfig(level=log_level, format=LOG_FORMAT)
    imports.adopt(users_code)
    child.send(parent, "loaded")
    run_agents(credentials)
