"""Put the agent's code and its dependencies under the prefix."""

import ast
import os
import platform
import re
import secrets
import shutil
from collections.abc import Callable
from pathlib import Path

from nodes.deploy.host.commands import Failure, must, run
from nodes.deploy.host.fetch import File, fetch_files, fetch_release
from nodes.deploy.host.files import digest, discard, locked, with_room
from nodes.deploy.host.interpreter import Interpreter

ONLINE = "without --wheels"
"""In the name of the one step that reaches an index."""
_STAMP = ".complete"
_CHECK = """
import importlib.metadata, sys
import numpy.fft, numpy.linalg, numpy.random, pydantic.main, zmq
for name in sys.argv[1:]:
    importlib.metadata.distribution(name)
"""
_PIP_SOURCE_SETTINGS = {
    *("index-url", "extra-index-url", "no-index", "find-links", "trusted-host", "keyring-provider"),
    *("proxy", "cert", "client-cert", "timeout", "default-timeout", "retries"),
    *("cache-dir", "no-cache-dir"),
}
"""How the host reaches packages. Its other settings, such as `user` and `target`, are left out."""


def release(prefix: Path, name: str) -> Path:
    """The folder of that release, which is fetched if need be."""
    folder = prefix / "releases" / name
    _ensure(folder, fetch_release, works=lambda: True)
    return folder


def environment(
    prefix: Path, python: Interpreter, requirements: list[str], wheels: list[File]
) -> tuple[Path, str]:
    """The environment's own Python, and a mark that changes whenever it has been built again."""
    kind = (platform.machine(), platform.libc_ver(), python.path, str((python.major, python.minor)))
    folder = prefix / "envs" / digest(requirements, kind)
    # One with a marker, after a semicolon, may rightly be absent from this host.
    names = [re.split(r"[^\w.-]", each)[0] for each in requirements if ";" not in each]
    check = ("-I", "-c", _CHECK, *names)

    def build(into: Path) -> None:
        _make_venv(python, into)
        _pip_install(python, into, requirements, wheels)
        must("loading what pip installed", into / "bin/python", *check)

    _ensure(folder, build, works=lambda: run(folder / "bin/python", *check).ok)
    return folder / "bin/python", (folder / _STAMP).read_text()


def _ensure(folder: Path, build: Callable[[Path], None], works: Callable[[], bool]) -> None:
    """It is built beside its place, so a failure takes nothing from hosts that share the folder."""
    partial = folder.with_name(f"{folder.name}.partial")
    with locked(folder.with_name(f".{folder.name}.lock")):
        if (folder / _STAMP).exists() and works():
            return
        shutil.rmtree(partial, ignore_errors=True)
        try:
            build(partial)
            (partial / _STAMP).write_text(secrets.token_hex(8))
            discard(folder)
            partial.rename(folder)
        except (Failure, OSError) as error:
            raise with_room(error, folder) from None
        finally:
            shutil.rmtree(partial, ignore_errors=True)


def _make_venv(python: Interpreter, into: Path) -> None:
    if not python.has_venv:
        raise Failure(
            f"{python.path} lacks the module venv or ensurepip. "
            f"Run: sudo apt-get install python{python.version}-venv"
        )
    # In two steps, because venv hides what ensurepip says.
    must("making an environment", python.path, "-I", "-m", "venv", "--without-pip", into)
    must(
        "installing pip", into / "bin/python", "-I", "-m", "ensurepip", env=_without_pip_settings()
    )


def _pip_install(
    python: Interpreter, into: Path, requirements: list[str], wheels: list[File]
) -> None:
    pip = (into / "bin/python", "-I", "-m", "pip")
    env = _without_pip_settings()
    source: list[object] = []
    if wheels:
        fetch_files({into / "wheels" / wheel["name"]: wheel for wheel in wheels})
        source = ["--no-index", "--find-links", into / "wheels"]
    else:
        env |= _source_settings(must("reading pip's settings", *pip, "config", "list").output)
    step = (
        f"installing for Python {python.version} on {platform.machine()} "
        f"{'from --wheels' if wheels else ONLINE}"
    )
    # An agent imports a small part of NumPy, which is compiled when it is first checked.
    options = ("--quiet", "--disable-pip-version-check", "--prefer-binary", "--no-compile")
    outcome = run(*pip, "install", *options, *source, "--", *requirements, env=env)
    if not outcome.ok:
        raise Failure(f"{step} failed: {outcome.said}. It was asked for {', '.join(requirements)}.")
    shutil.rmtree(into / "wheels", ignore_errors=True)


def _without_pip_settings() -> dict[str, str]:
    """With that PIP_CONFIG_FILE, pip reads none of its files."""
    others = {name: value for name, value in os.environ.items() if not name.startswith("PIP_")}
    return others | {"PIP_CONFIG_FILE": os.devnull}


def _source_settings(listing: str) -> dict[str, str]:
    """From what `pip config list` prints, as variables. A later section overrides an earlier."""
    settings = {}
    for section in ("global", "install", ":env:"):
        for key, value in re.findall(rf"^{section}\.([\w-]+)=(['\"].*)$", listing, re.MULTILINE):
            if key in _PIP_SOURCE_SETTINGS:
                settings[f"PIP_{key.upper().replace('-', '_')}"] = ast.literal_eval(value)
    return settings
