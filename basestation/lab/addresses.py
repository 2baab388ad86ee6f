"""Which nodes are on other hosts, and where they find the basestation."""

import ipaddress

from testbed.config.lab import DEFAULT_CONTROL_PORT, LabConfig, Mode, split_address

LOOPBACK = "127.0.0.1"


def deployed_nodes(config: LabConfig, mode: Mode = Mode.AS_WRITTEN) -> list[str]:
    """The nodes whose agents `testbed deploy` starts, and the basestation does not."""
    return [name for name, node in config.nodes.items() if node.host and mode == Mode.AS_WRITTEN]


def control_address(config: LabConfig) -> tuple[str, int]:
    """Where deployed agents reach the basestation."""
    _, host, port = split_address(config.basestation.control or LOOPBACK)
    return host, port or DEFAULT_CONTROL_PORT


def is_loopback(host: str) -> bool:
    """Whether only this machine can reach that address."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"
