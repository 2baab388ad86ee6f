"""A real sshd on loopback, and wheels repacked from this environment, so that pip stays offline."""

import getpass
import importlib.metadata
import os
import shutil
import socket
import subprocess
import zipfile
from pathlib import Path
from types import SimpleNamespace

import pytest
from packaging.requirements import Requirement

from nodes.deploy.bundle import AGENT_REQUIREMENTS
from tests.support.labs import eventually
from tests.support.service import free_port


def repack(requirements, folder):
    for requirement in map(Requirement, requirements):
        if requirement.marker and not requirement.marker.evaluate({"extra": ""}):
            continue
        installed = importlib.metadata.distribution(requirement.name)
        tag = next(x for x in installed.read_text("WHEEL").splitlines() if x.startswith("Tag: "))[
            5:
        ]
        path = folder / f"{installed.name.replace('-', '_')}-{installed.version}-{tag}.whl"
        with zipfile.ZipFile(path, "w") as wheel:
            for file in installed.files:
                if not {"..", "__pycache__", "tests"} & set(file.parts):
                    wheel.write(file.locate(), str(file))
        repack(installed.requires or [], folder)


@pytest.fixture(scope="session")
def wheels(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheels")
    repack(AGENT_REQUIREMENTS, folder)
    return folder


@pytest.fixture
def sshd(tmp_path):
    """Hosts `one` and `two` (through a jump host) are this machine, with a home of their own."""
    daemon = shutil.which("sshd", path="/usr/sbin:/usr/bin")
    if not daemon:
        pytest.skip("needs openssh-server")
    if os.geteuid() == 0:
        Path("/run/sshd").mkdir(exist_ok=True)
    folder, port = tmp_path / "ssh", free_port()
    home, tools = folder / "home", folder / "bin"
    for each in (home, tools):
        each.mkdir(parents=True)
    for key in ("host", "user"):
        subprocess.run(
            ["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", folder / key], check=True
        )
    (folder / "sshd_config").write_text(
        f"ListenAddress 127.0.0.1:{port}\nHostKey {folder}/host\n"
        f"AuthorizedKeysFile {folder}/user.pub\n"
        f"StrictModes no\nUsePAM no\nPidFile none\nLogLevel ERROR\n"
        f"SetEnv HOME={home} PATH={tools}:/usr/bin:/bin\n"
    )
    (folder / "known").write_text(f"[127.0.0.1]:{port} {(folder / 'host.pub').read_text()}")
    (folder / "config").write_text(
        "Host two\n  ProxyJump one\nHost down\n  Port 1\n"
        "Host stranger\n  UserKnownHostsFile /dev/null\n"
        f"Host *\n  HostName 127.0.0.1\n  Port {port}\n  User {getpass.getuser()}\n"
        f"  IdentityFile {folder}/user\n  IdentitiesOnly yes\n  UserKnownHostsFile {folder}/known\n"
    )

    def listening():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    with subprocess.Popen([daemon, "-D", "-e", "-f", folder / "sshd_config"]) as server:
        eventually(listening)
        yield SimpleNamespace(config=folder / "config", home=home, tools=tools)
        server.terminate()
    subprocess.run(["pkill", "-f", str(home)], check=False)
