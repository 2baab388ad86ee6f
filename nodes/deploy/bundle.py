"""What is sent to a host: the code that this process runs, with its imports, and any wheels."""

import io
import re
import zipfile
from functools import cached_property
from pathlib import Path

from testbed.errors import InputError
from testbed.plugins import identity, imports, sources

AGENT_REQUIREMENTS = ("numpy>=1.26", "pydantic>=2.9", "pyzmq>=26")
"""An agent needs only these of the project's dependencies."""
MAX_WHEELS_BYTES = 2 << 30
_LAUNCHER = """\
import sys
from pathlib import Path

from nodes.cli import main

for name in {entries}:
    sys.argv += ["--import", str(Path(__file__).parent / "imports" / name)]
main()
"""
_USES_SCIPY = re.compile(rb"^(from|import)[ \t]+scipy\b", re.MULTILINE)


def agent_requirements() -> list[str]:
    """What pip installs for any agent. SciPy is added if a user's file imports it at its top."""
    uses_scipy = any(map(_USES_SCIPY.search, sources.tree(imports.loaded()).values()))
    return [*AGENT_REQUIREMENTS, *["scipy"] * uses_scipy]


class Bundle:
    """The code is read from wherever it is installed, so it needs no checkout and no index."""

    def __init__(self, wheels: Path | None = None) -> None:
        users = sources.tree(imports.loaded())
        entries = [f"{number}/{each.entry}" for number, each in enumerate(imports.loaded())]
        self._code = {"testbed-agent": _LAUNCHER.format(entries=ascii(entries)).encode()}
        self._code |= identity.agent_sources()
        self._code |= {f"imports/{name}": content for name, content in users.items()}
        self.release = identity.digest(self._code)
        self._wheels = sorted(wheels.glob("*.whl")) if wheels else []
        self.offline = wheels is not None
        if self.offline and not self._wheels:
            raise InputError(f"{wheels} holds no wheels. Fill it with `pip download -d {wheels}`.")
        if sum(wheel.stat().st_size for wheel in self._wheels) > MAX_WHEELS_BYTES:
            raise InputError(f"{wheels} is over the limit of 2 GB. Keep the agent's wheels only.")

    def archive(self, what: str) -> bytes:
        """A zip of the `release` or of the `wheels`."""
        return _zip(self._code, zipfile.ZIP_DEFLATED) if what == "release" else self._wheel_archive

    @cached_property
    def _wheel_archive(self) -> bytes:
        return _zip({wheel.name: wheel.read_bytes() for wheel in self._wheels}, zipfile.ZIP_STORED)


def _zip(files: dict[str, bytes], compression: int) -> bytes:
    out = io.BytesIO()
    with zipfile.ZipFile(out, "w") as archive:
        for name, content in files.items():
            # Undated, since a zip cannot hold the 1970 of a clock that has never been set.
            archive.writestr(zipfile.ZipInfo(name), content, compression)
    return out.getvalue()
