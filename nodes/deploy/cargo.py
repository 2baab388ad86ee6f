"""The large things that a host may ask for: wheels, and the nodes' files."""

from collections.abc import Iterator
from pathlib import Path

from nodes.deploy.host import AGENTS_OWN
from nodes.deploy.host.fetch import BLOCK_BYTES, File
from testbed.config.lab import LabConfig
from testbed.errors import InputError, TestbedError
from testbed.plugins import reads


def checked_files(config: LabConfig) -> dict[str, dict[str, int]]:
    """`config.files_by_node()`, if none of them would take the place of an agent's own."""
    shares = config.files_by_node()
    for name in (name for name, node in config.nodes.items() if node.host):
        for path in shares[name]:
            if (top := path.partition("/")[0]) in AGENTS_OWN:
                raise InputError(
                    f"files: the agent of {name} uses the name {top!r} in its folder. Rename "
                    "yours, or move it into a subfolder."
                )
    return shares


class Cargo:
    """A host can ask only for what has been offered, and only by its digest."""

    def __init__(self) -> None:
        self._offered: dict[str, tuple[Path, int]] = {}

    def offer(self, folder: Path, name: str) -> File:
        """How the host is told of that file."""
        path = folder / name
        if not (digest := reads.digest(str(path))):
            raise InputError(f"cannot read {str(path)!r}. Check its permissions.")
        self._offered[digest] = path, (size := path.stat().st_size)
        return File(name=name, digest=digest, size=size)

    def blocks(self, digest: str) -> Iterator[bytes]:
        """As many bytes as were offered. The host sees whether they are still the same."""
        if digest not in self._offered:
            raise TestbedError("it asked for a file that is not its own. Check its login scripts.")
        path, left = self._offered[digest]
        try:
            with path.open("rb") as file:
                while block := file.read(min(left, BLOCK_BYTES)):
                    left -= len(block)
                    yield block
        except OSError as error:
            raise TestbedError(f"cannot read {str(path)!r}: {error.strerror}. Check it.") from None
        if left:
            raise TestbedError(f"{str(path)!r} changed while it was being sent. Deploy again.")
