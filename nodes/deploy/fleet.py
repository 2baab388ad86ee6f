"""The same action on every host of a lab at once. One bad host does not stop the others."""

import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from nodes.credentials import Credentials
from nodes.deploy import ssh
from nodes.deploy.bundle import Bundle
from nodes.deploy.cargo import Cargo, checked_files
from nodes.deploy.host.fetch import File
from testbed.config.lab import LabConfig
from testbed.errors import TestbedError
from testbed.runtime.files import slug

_PARALLEL_HOSTS = 32


@dataclass(frozen=True)
class AgentState:
    """How one node's agent stands after an action.

    `driver` has the parts that it loaded, and `files` counts those that it has and was sent.
    """

    name: str
    host: str
    state: str
    error: str | None = None
    warning: str | None = None
    release: str | None = None
    manager: str | None = None
    python: dict[str, str | None] = field(default_factory=dict)
    driver: dict[str, str] = field(default_factory=dict)
    requirements: list[str] = field(default_factory=list)
    files: dict[str, int] = field(default_factory=dict)
    log: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Fleet:
    """The nodes in `names`, each of which has a `host`. `prefix` is a folder on those hosts."""

    config: LabConfig
    names: list[str]
    prefix: str
    ssh_config: Path | None = None

    def deploy(self, bundle: Bundle, credentials: Callable[[str], Credentials]) -> list[AgentState]:
        """Install and start each agent, unless it already runs as it should, and send its files."""
        cargo = Cargo()
        nodes = {
            name: {
                "driver": self.config.nodes[name].radio.driver,
                "requirements": self._requirements(name, bundle),
                "files": files,
                "credentials": credentials(name).model_dump(mode="json"),
            }
            for name, files in self._files(cargo).items()
        }
        wheels = [cargo.offer(wheel.parent, wheel.name) for wheel in bundle.wheels]

        def supply(need: str | list[str]) -> Iterator[bytes]:
            if need == "release":
                archive = bundle.archive()
                yield b"%d\n" % len(archive) + archive
            else:
                for digest in need:
                    yield from cargo.blocks(digest)

        request = {"action": "deploy", "release": bundle.release, "wheels": wheels}
        return self._everywhere(request, nodes, supply)

    def rehearse(self, bundle: Bundle, basestation_key: str | None) -> list[AgentState]:
        """What `deploy` would do. Nothing is changed."""

        def foreseen(now: AgentState) -> AgentState:
            python, wanted = (
                self.config.nodes[now.name].python,
                self._requirements(now.name, bundle),
            )
            has = now.release, now.python.get("named"), now.requirements
            verb = "keep" if has == (bundle.release, python, wanted) else "upgrade"
            state = f"would {verb if now.state == 'running' else 'start'}"
            return replace(now, state=state, requirements=wanted)

        nodes = {name: {"files": files} for name, files in self._files(Cargo()).items()}
        states = self._everywhere({"action": "status", "basestation_key": basestation_key}, nodes)
        return [state if state.state == "failed" else foreseen(state) for state in states]

    def status(self, basestation_key: str | None = None) -> list[AgentState]:
        """Look, and change nothing. An agent that trusts another key gets a warning."""
        return self._everywhere({"action": "status", "basestation_key": basestation_key})

    def logs(self, lines: int) -> list[AgentState]:
        """The end of each agent's log."""
        return self._everywhere({"action": "logs", "lines": lines})

    def stop(self) -> list[AgentState]:
        """Stop each agent, and keep it from starting at boot."""
        return self._everywhere({"action": "stop"})

    def _requirements(self, name: str, bundle: Bundle) -> list[str]:
        """What pip installs for that node, all at once, so that it sees any conflict."""
        radio = self.config.nodes[name].radio
        return [*bundle.requirements, *radio.requirements, *self.config.requirements]

    def _files(self, cargo: Cargo) -> dict[str, list[File]]:
        shares, folder = checked_files(self.config), self.config.folder
        return {name: [cargo.offer(folder, path) for path in shares[name]] for name in self.names}

    def _everywhere(
        self,
        request: dict[str, Any],
        nodes: dict[str, dict[str, Any]] | None = None,
        supply: ssh.Supply = lambda _: (),
    ) -> list[AgentState]:
        hosts = {name: str(self.config.nodes[name].host) for name in self.names}

        def on_host(host: str) -> Iterable[tuple[str, dict[str, Any]]]:
            here = {
                name: {"slug": slug(name), "python": self.config.nodes[name].python}
                | (nodes or {}).get(name, {})
                for name in hosts
                if hosts[name] == host
            }
            try:
                full = request | {"prefix": self.prefix, "nodes": here, "time_s": time.time()}
                return ssh.call(host, self.ssh_config, full, supply).items()
            except TestbedError as error:
                return [(name, {"state": "failed", "error": str(error)}) for name in here]

        with ThreadPoolExecutor(_PARALLEL_HOSTS) as pool:
            results = dict(
                pair for pairs in pool.map(on_host, set(hosts.values())) for pair in pairs
            )
        return [AgentState(name, hosts[name], **results[name]) for name in self.names]
