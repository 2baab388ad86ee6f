"""A real sshd on loopback, as a lab's host with a home, a login shell and disks of its own."""

import getpass
import os
import pwd
import shlex
import shutil
import signal
import socket
import subprocess
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

from tests.support.labs import cli_json, eventually, write_lab
from tests.support.service import free_port


class Host:
    """`one` and `two` (through a jump host) are both this host. `folder` is the basestation's."""

    def __init__(self, folder):
        self.folder = folder
        self.files = folder / "ssh"
        self.config = self.files / "config"
        self.home = self.files / "home"
        self.tools = self.files / "bin"
        self.prefix = self.home / ".local/share/collision-testbed"
        self._control = f"127.0.0.1:{free_port()}"

    def write_lab(self, nodes, **sections):
        nodes = {
            name: node if node is None else {"host": "one"} | node for name, node in nodes.items()
        }
        basestation = {"control": self._control}
        write_lab(self.folder, {"basestation": basestation, "nodes": nodes, **sections})

    def rows(self, *command, **options):
        command = (*command, "--ssh-config", self.config)
        return cli_json(*command, cwd=self.folder, **options)["items"]

    def add_tool(self, name, script):
        (self.tools / name).write_text(script)
        (self.tools / name).chmod(0o755)

    def at_login(self, *commands, **variables):
        """What both shells run for a command that comes through ssh."""
        for name, setting in ((".bashrc", "export {}={}"), (".cshrc", "setenv {} {}")):
            lines = [setting.format(key, shlex.quote(str(v))) for key, v in variables.items()]
            (self.home / name).write_text("\n".join([*lines, *commands, ""]))

    def processes(self, pattern=""):
        command = ["pgrep", "-f", f"{self.home}.*{pattern}"]
        found = subprocess.run(command, capture_output=True, check=False)
        return sorted(map(int, found.stdout.split()))


@contextmanager
def serving(folder, shell=None, mounts=()):
    """The `shell`, and `mounts` as arguments of mount, hold in a namespace that only sshd sees."""
    daemon = shutil.which("sshd", path="/usr/sbin:/usr/bin")
    if not daemon:
        pytest.skip("needs openssh-server")
    if os.geteuid() == 0:
        Path("/run/sshd").mkdir(exist_ok=True)
    host, port = Host(folder), free_port()
    _configure(host, port)
    command = [daemon, "-D", "-e", "-f", host.files / "sshd_config"]
    if mounts := [*mounts, *_login_shell(host, shell)]:
        if os.geteuid() != 0:
            pytest.skip("needs root, to give sshd mounts of its own")
        steps = [shlex.join(["mount", "--no-mtab", *map(str, words)]) for words in mounts]
        script = " && ".join([*steps, 'exec "$@"'])
        command = [
            "unshare",
            "--mount",
            "--propagation=private",
            "sh",
            "-c",
            script,
            "sh",
            *command,
        ]

    def listening():
        assert server.poll() is None
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    with subprocess.Popen(command) as server:
        try:
            eventually(listening)
            yield host
        finally:
            server.terminate()
            for pid in host.processes():
                with suppress(ProcessLookupError):
                    os.kill(pid, signal.SIGTERM)


def _login_shell(host, shell):
    if not shell:
        return []
    path = shutil.which(shell) or pytest.skip(f"needs {shell}")
    user = pwd.getpwuid(os.geteuid())
    if Path(user.pw_shell).resolve() == Path(path).resolve():
        return []
    entry = f"{user.pw_name}:x:{user.pw_uid}:{user.pw_gid}::{host.home}:{path}\n"
    (host.files / "passwd").write_text(entry + Path("/etc/passwd").read_text())
    return [("--bind", host.files / "passwd", "/etc/passwd")]


def _configure(host, port):
    files = host.files
    for each in (host.home, host.tools):
        each.mkdir(parents=True, exist_ok=True)
    for key in ("host", "user", "unknown"):
        subprocess.run(
            ["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", files / key], check=True
        )
    (files / "sshd_config").write_text(
        f"ListenAddress 127.0.0.1:{port}\nHostKey {files}/host\n"
        f"AuthorizedKeysFile {files}/user.pub\n"
        f"StrictModes no\nUsePAM no\nPidFile none\nLogLevel ERROR\n"
        f"SetEnv HOME={host.home} PATH={host.tools}:/usr/bin:/bin\n"
    )
    for name, key in (("known", "host"), ("outdated", "unknown")):
        (files / name).write_text(f"[127.0.0.1]:{port} {(files / f'{key}.pub').read_text()}")
    host.config.write_text(
        "Host two\n  ProxyJump one\nHost down\n  Port 1\n"
        "Host stranger\n  UserKnownHostsFile /dev/null\n"
        f"Host reinstalled\n  UserKnownHostsFile {files}/outdated\n"
        "Host locked\n  PubkeyAuthentication no\n"
        f"Host *\n  HostName 127.0.0.1\n  Port {port}\n  User {getpass.getuser()}\n"
        f"  IdentityFile {files}/user\n  IdentitiesOnly yes\n  UserKnownHostsFile {files}/known\n"
    )
