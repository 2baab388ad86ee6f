"""A service of one's own, for scripts and tests."""

import math
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import replace
from multiprocessing.connection import Connection
from os import PathLike
from pathlib import Path

from testbed import defaults
from testbed.errors import InputError, TestbedError
from testbed.runtime import child
from testbed.runtime.host import refuse_windows

Where = str | PathLike[str]


@contextmanager
def local_service(
    config: Where | None, simulate: bool, emulate: bool, imports: Sequence[str], data: Where | None
) -> Iterator[str]:
    """Serve on a free loopback port, in a new process, and give the URL."""
    refuse_windows("a service of your own", "Or use testbed.simulate, or another host's service.")
    with ExitStack() as stack:
        folder = Path(data or stack.enter_context(tempfile.TemporaryDirectory(prefix="testbed-")))
        folder.mkdir(parents=True, exist_ok=True)
        flags = (Path(config) if config else None, simulate, emulate, list(imports), folder)
        service = stack.enter_context(closing(child.Process("service", _serve, *flags)))
        try:
            url, problem = service.receive(math.inf)
            if problem:  # The service would wait for its board. A script should not.
                raise TestbedError(problem)
        except TestbedError as error:
            failure = InputError if isinstance(error, InputError) else TestbedError
            raise failure(f"the lab did not come up: {error}") from None
        yield url


def _serve(
    parent: Connection,
    path: Path | None,
    simulate: bool,
    emulate: bool,
    names: list[str],
    data: Path,
) -> None:
    from basestation.service.radio.settings import Settings
    from basestation.service.web import app
    from testbed.config.lab import Mode

    def announce(url: str, problem: str | None) -> None:
        with suppress(OSError):
            child.send(parent, (url, problem))

    child.stop_on_hang_up(parent)
    mode, quota_bytes = Mode.of(simulate, emulate, False), defaults.RECORDING_QUOTA_GB * 1e9
    settings = Settings.read(path, mode, names, data, quota_bytes)
    app.serve(replace(settings, follows_edits=True), "127.0.0.1", 0, None, announce)
