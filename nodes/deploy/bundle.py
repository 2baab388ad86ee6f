"""What is sent to a host: the code that this process runs, with its imports, and any wheels."""

import io
import re
import zipfile
from collections.abc import Sequence
from pathlib import Path

from testbed.errors import InputError
from testbed.plugins import identity, sources
from testbed.plugins.sources import Import

AGENT_REQUIREMENTS = ("numpy>=1.26", "pydantic>=2.9", "pyzmq>=26")
"""An agent needs only these of the project's dependencies."""
MAX_WHEELS_BYTES = 8 * 10**9
_LAUNCHER = """\
import sys
from pathlib import Path

from nodes.cli import main

for name in {entries}:
    sys.argv += ["--import", str(Path(__file__).parent / "imports" / name)]
main()
"""
_USES_SCIPY = re.compile(rb"^(from|import)[ \t]+scipy\b", re.MULTILINE)


class Bundle:
    """The code is read from wherever it is installed, so it needs no checkout and no index.

    `requirements` is what pip installs for any agent, with SciPy if a user's file imports that at
    its top.
    """

    def __init__(self, wheels: Path | None = None, users_code: Sequence[Import] = ()) -> None:
        users = sources.tree(users_code)
        entries = [f"{number}/{each.entry}" for number, each in enumerate(users_code)]
        self._code = {"testbed-agent": _LAUNCHER.format(entries=ascii(entries)).encode()}
        self._code |= identity.agent_sources()
        self._code |= {f"imports/{name}": content for name, content in users.items()}
        self.release = identity.digest(self._code)
        uses_scipy = any(map(_USES_SCIPY.search, users.values()))
        self.requirements = [*AGENT_REQUIREMENTS, *["scipy"] * uses_scipy]
        self.wheels = sorted(wheels.glob("*.whl")) if wheels else []
        if wheels and not self.wheels:
            raise InputError(f"{wheels} holds no wheels. Fill it with `pip download -d {wheels}`.")
        if sum(wheel.stat().st_size for wheel in self.wheels) > MAX_WHEELS_BYTES:
            raise InputError(f"{wheels} is over the limit of 8 GB. Keep the nodes' wheels only.")

    def archive(self) -> bytes:
        """A zip of the code."""
        out = io.BytesIO()
        with zipfile.ZipFile(out, "w") as archive:
            for name, content in self._code.items():
                # Undated, since a zip cannot hold the 1970 of a clock that has never been set.
                archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
        return out.getvalue()
