"""`testbed serve`."""

from contextlib import suppress
from json import dumps
from typing import Annotated

from typer import Option

from basestation.cli import options as o
from testbed import defaults
from testbed.runtime import process
from testbed.runtime.host import refuse_windows


def serve(
    config: o.Config = None,
    host: Annotated[str, Option(help="Off loopback, clients need a bearer token.")] = "127.0.0.1",
    port: Annotated[int, Option(min=0, max=65535, help="0 takes any free one.")] = 8000,
    public_url: Annotated[
        str | None,
        Option(metavar="URL", help="The console's address behind a reverse proxy, with its path."),
    ] = None,
    data: o.Data = o.DEFAULT_DATA,
    recording_quota: Annotated[
        str, Option(help="Disk space for all SigMF captures.")
    ] = f"{defaults.RECORDING_QUOTA_GB} GB",
    imports: o.Imports = None,
    simulate: o.Simulate = False,
    emulate: o.Emulate = False,
    real_time: o.RealTime = False,
    until_input_ends: Annotated[
        bool, Option("--until-input-ends", help="Stop when standard input closes.")
    ] = False,
    json: o.Json = False,
) -> None:
    """Keep the lab up, and run trials that come over REST or from the web console.

    Example: testbed serve --port 8000 --data testbed-data
    """
    refuse_windows("`testbed serve`", "Commands here can then reach it with --url.")

    from basestation.service.radio.settings import Settings
    from basestation.service.web import app
    from basestation.service.web.public import PublicUrl
    from testbed.config import units
    from testbed.config.lab import Mode

    quota = o.quantity("--recording-quota", recording_quota, units.BYTES, 0, 1e15)
    public = None if public_url is None else PublicUrl.parse(public_url)
    mode = Mode.of(simulate, emulate, real_time)
    settings = Settings.read(config, mode, imports or (), data, quota)
    o.make_folder(data, "--data")

    json_is_due = json

    def announce(url: str, problem: str | None) -> None:
        nonlocal json_is_due
        where = f"{url}, behind {public}" if public else url
        if problem:
            o.say(f"The service is at {where}, but {problem}")
        else:
            o.say(f"The lab is up: {where} (Ctrl-C stops it)")
        if json_is_due:
            json_is_due = False
            with suppress(OSError):  # Nobody may be reading any more.
                print(dumps({"url": url} | ({"problem": problem} if problem else {})), flush=True)

    if until_input_ends:
        process.stop_with_input()
    app.serve(settings, host, port, public, announce)
