"""Hosts as shared testbeds have them, each behind a real sshd, with bash and with tcsh."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from basestation.lab.addresses import deployed_nodes
from basestation.lab.keys import Keys
from nodes.credentials import Credentials
from nodes.deploy import ssh
from nodes.deploy.bundle import Bundle
from nodes.deploy.fleet import Fleet
from testbed.config.loading import load_lab
from testbed.radio.uhd import binding
from tests.support.labs import ROOT, USRP, cli, write_lab
from tests.support.service import Service

SYSTEM_PYTHON = Path("/usr/bin/python3").resolve()
costly = pytest.mark.parametrize("shell", [pytest.param("bash", marks=pytest.mark.slow), "tcsh"])


def fleet(host, prefix=None):
    lab = load_lab(host.folder / "hardware.yaml")
    return Fleet(lab, deployed_nodes(lab), str(prefix or host.prefix), host.config)


def deploy(host, wheels=None, prefix=None, bundle=None):
    """What `testbed deploy` does, without starting a process for it."""

    nodes = fleet(host, prefix)
    keys = Keys(host.folder / "keys", nodes.names)

    def credentials(name):
        own = {name: keys.deployed(name)}
        return Credentials(
            host="127.0.0.1", port=1, basestation_key=keys.basestation.public, nodes=own
        )

    return nodes.deploy(bundle or Bundle(wheels), credentials)


def error_of(host, *arguments, **options):
    (state,) = deploy(host, *arguments, **options)
    assert state.state == "failed"
    assert "\n" not in state.error
    assert "Traceback" not in state.error
    return state.error


def installed(prefix, what):
    return {path.name for path in (prefix / what).iterdir() if path.is_dir()}


def aged_system(folder, too_old_python):
    """The mount that makes the system's python3 that one."""
    stand_in = folder / "old-python"
    stand_in.write_text(f'#!/bin/sh\nexec {too_old_python} "$@"\n')
    stand_in.chmod(0o755)
    others = {
        path.resolve()
        for folder in ("/usr/bin", "/usr/local/bin")
        for path in Path(folder).glob("python3.[1-9][0-9]")
    }
    return [("--bind", stand_in, path) for path in others | {SYSTEM_PYTHON}]


def test_a_login_that_fails_is_quoted_and_no_cause_is_guessed(start_host, shell):
    host = start_host(shell=shell)
    host.write_lab({"a": {}})
    noise = "python3: Permission denied"
    host.at_login("ps -o comm= -p $$", f"echo '{noise}'", "exec false")
    error = error_of(host)
    assert error == f"it let us in, and then ended with status 1. It said: {shell} {noise}."


@pytest.mark.slow
def test_where_python3_is_old_an_agent_on_3_10_is_isolated_from_the_login_and_answers(
    start_host, shell, too_old_python, oldest_python, wheels, tmp_path
):
    if oldest_python.is_relative_to("/usr"):
        pytest.skip("needs a Python 3.10 that is not the system's: set PYTHON_OLDEST")
    host = start_host(shell=shell, mounts=aged_system(tmp_path, too_old_python))
    host.write_lab({"far": {}, "near": None})
    error = error_of(host)
    assert "it has no Python 3.10 or later (/usr/bin/python3: Python 3." in error
    assert "ssh" not in error.replace(str(host.files), "")

    # The login lends a NumPy, and sends what pip installs elsewhere. Its index is the wheels.
    (host.tools / "python3.10").symlink_to(oldest_python)
    (lent,) = (ROOT / ".venv-oldest").glob("lib/*/site-packages")
    (host.home / ".config/pip").mkdir(parents=True)
    (host.home / ".config/pip/pip.conf").write_text(
        f"[global]\nno-index = true\nfind-links = /none\n[install]\ntarget = {host.home}/target\n"
    )
    host.at_login("echo Welcome", PYTHONPATH=lent, PIP_USER=1, PIP_FIND_LINKS=wheels)
    with Service(tmp_path) as service:
        (row,) = host.rows("deploy")
        assert (row["state"], row["online"], row["python"]["version"]) == ("started", True, "3.10")
        trial = service.run(frames=5, mute=["near"], seed=1)
    assert (trial["nodes"]["far"]["acknowledged"], trial["summary"]["exact"]) == (5, 5)
    (agent,) = host.processes("testbed-agent=")
    assert Path(f"/proc/{agent}/exe").samefile(oldest_python)
    assert str(lent) not in Path(f"/proc/{agent}/maps").read_text()
    assert list(host.prefix.glob("envs/*/lib/python3.10/site-packages/numpy"))
    assert not (host.home / "target").exists()

    host.at_login()
    assert [state.state for state in fleet(host).status()] == ["running"]
    assert host.rows("deploy", "--wheels", wheels)[0]["state"] == "unchanged"


@pytest.mark.slow
def test_an_environment_that_fails_its_check_is_built_again(start_host, shell, seed, wheels):
    host = start_host(shell=shell)
    host.write_lab({"a": {}})
    seed(host.prefix)
    assert deploy(host, wheels)[0].state == "started"
    (numpy,) = host.prefix.glob("envs/*/lib/*/site-packages/numpy")
    shutil.rmtree(numpy)
    # The check must not be taken in by a NumPy that only the login has.
    (host.home / "lent").mkdir()
    for path in (path for folder in sys.path for path in Path(folder).glob("numpy*")):
        (host.home / "lent" / path.name).symlink_to(path)
    host.at_login(PYTHONPATH=host.home / "lent")
    before = host.processes()
    (state,) = deploy(host, wheels)
    assert (state.state, numpy.is_dir()) == ("upgraded", True)
    assert not set(before) & set(host.processes())


def test_remote_command_in_the_ssh_config_is_set_aside(start_host, shell):
    host = start_host(shell=shell)
    host.config.write_text(f"{host.config.read_text()}  RemoteCommand tmux\n  RequestTTY force\n")
    host.write_lab({"a": {}, "b": {"host": "two"}})
    assert [(state.state, state.error) for state in fleet(host).status()] == [
        ("not deployed", None)
    ] * 2


def test_a_login_that_never_ends_is_given_up(start_host, shell, monkeypatch):
    host = start_host(shell=shell)
    host.write_lab({"a": {}})
    host.at_login("cat > /dev/null")
    monkeypatch.setattr(ssh, "LOGIN_S", 0.5)
    assert "it ran no command in" in error_of(host)


@pytest.mark.parametrize(
    ("shell", "size", "step"),
    [
        ("bash", "64k", ""),
        ("tcsh", "4m", "installing pip failed"),
        pytest.param("bash", "4m", "installing pip failed", marks=pytest.mark.slow),
        pytest.param("tcsh", "30m", "", marks=pytest.mark.slow),
    ],
)
def test_a_full_disk_is_reported_as_the_host_says_it(
    start_host, shell, size, step, wheels, tmp_path
):
    disk = tmp_path / "disk"
    disk.mkdir()
    host = start_host(shell=shell, mounts=[("-t", "tmpfs", "-o", f"size={size}", "disk", disk)])
    host.write_lab({"a": {}})
    error = error_of(host, wheels, prefix=disk)
    assert "No space left on device" in error
    assert step in error
    assert "MB free" in error
    assert "apt-get" not in error


def test_a_prefix_that_is_mounted_noexec_is_named(start_host, shell, tmp_path):
    disk = tmp_path / "disk"
    disk.mkdir()
    host = start_host(shell=shell, mounts=[("-t", "tmpfs", "-o", "noexec", "disk", disk)])
    host.write_lab({"a": {}})
    error = error_of(host, prefix=disk / "lab")
    assert f"{disk}/lab is on a file system that is mounted noexec" in error
    assert "another --prefix" in error


@pytest.mark.slow
def test_a_missing_wheel_is_reported_in_pips_words(start_host, shell, tmp_path):
    host = start_host(shell=shell)
    host.write_lab({"a": {}})
    (tmp_path / "other-1-py3-none-any.whl").touch()
    error = error_of(host, tmp_path)
    assert error.startswith("installing for Python 3.")
    assert "No matching distribution found for numpy" in error
    assert installed(host.prefix, "envs") == set()


@costly
@pytest.mark.slow
def test_old_releases_are_pruned_but_for_the_one_to_roll_back_to(start_host, shell, seed, wheels):
    host = start_host(shell=shell)
    host.write_lab({"a": {}})
    seed(host.prefix)
    (in_use,) = installed(host.prefix, "envs")
    # Another host that shares this home, an environment that nobody uses, and the user's own.
    theirs = [f"/mnt/envs/{'a' * 16}/bin/python", "-E", f"/mnt/releases/{'b' * 16}/testbed-agent"]
    (host.prefix / "nodes/elsewhere/z").mkdir(parents=True)
    (host.prefix / "nodes/elsewhere/z/setup.json").write_text(json.dumps({"command": theirs}))
    for name in (f"envs/{'a' * 16}", f"releases/{'b' * 16}", f"envs/{'c' * 16}", "envs/sdr"):
        (host.prefix / name).mkdir(parents=True)

    def release(number, addition=b""):
        bundle = Bundle(wheels)
        bundle.release = f"{number:016x}"
        bundle._code["nodes/agent.py"] += addition
        (state,) = deploy(host, bundle=bundle)
        kept = installed(host.prefix, "releases") - {"b" * 16}
        return state.state, sorted(int(name, 16) for name in kept)

    assert release(1) == ("started", [1])
    assert release(2) == ("upgraded", [1, 2])
    assert release(3, b"raise ImportError") == ("failed", [1, 2, 3])
    assert release(4) == ("upgraded", [2, 4])
    assert release(4) == ("unchanged", [2, 4])
    assert installed(host.prefix, "envs") == {in_use, "a" * 16, "sdr"}
    assert "b" * 16 in installed(host.prefix, "releases")
    # Were it sent again, this copy would not start.
    assert release(2, b"raise ImportError") == ("upgraded", [2, 4])


def usrp_lab(host, **node):
    nodes = {"a": {"host": "one", "radio": USRP} | node}
    radio = USRP | {"args": "addr=127.0.0.2"}
    write_lab(
        host.folder, {"air": {"frequency": 915e6}, "basestation": {"radio": radio}, "nodes": nodes}
    )


@pytest.mark.uhd
@pytest.mark.slow
def test_a_hosts_uhd_is_found_under_usr_local_or_where_its_login_has_it(
    start_host, wheels, tmp_path
):
    from_source = "python3/dist-packages/uhd"
    shutil.copytree(binding.find_package(), tmp_path / "lib" / from_source)
    host = start_host(shell="tcsh", mounts=[("--bind", tmp_path / "lib", "/usr/local/lib")])
    usrp_lab(host)
    (state,) = deploy(host, wheels)
    assert (state.error, state.driver["binding"]) == (None, f"/usr/local/lib/{from_source}")

    own = shutil.copytree(binding.find_package(), host.home / "built/uhd")
    (own.parent / "numpy.py").write_text("raise SystemExit('only uhd may be taken from here')")
    host.at_login(PYTHONPATH=own.parent)
    (state,) = deploy(host, wheels)
    assert (state.state, state.driver["binding"]) == ("upgraded", str(own))
    (agent,) = host.processes("testbed-agent=")
    assert f"TESTBED_UHD_PATH={own.parent}\0" in Path(f"/proc/{agent}/environ").read_text()
    shown = cli("nodes", "--ssh-config", host.config, cwd=tmp_path).stdout
    assert f"uhd {binding.driver_versions()['uhd']}, binding {own}, library /" in shown


@pytest.mark.uhd
@pytest.mark.slow
def test_a_named_environment_lends_its_uhd(start_host, shell, wheels):
    host = start_host(shell=shell)
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", host.home / "sdr"], check=True)
    (packages,) = host.home.glob("sdr/lib/*/site-packages")
    own = shutil.copytree(binding.find_package(), packages / "uhd")
    usrp_lab(host, python="~/sdr/bin/python")
    (state,) = deploy(host, wheels)
    assert (state.error, state.driver["binding"]) == (None, str(own))
    assert state.python["path"] == str(host.home / "sdr/bin/python")


def test_a_python_that_cannot_be_used_fails_its_own_node_and_stays_text(
    start_host, shell, too_old_python
):
    host = start_host(shell=shell)
    odd = "~/it's $(touch ran) `touch ran`!*/python"
    hide = "import sys; sys.modules['ensurepip'] = None"
    (host.home / "bare").write_text(f'#!/bin/sh\nexec /usr/bin/python3 -c "{hide}$2" "$3"\n')
    (host.home / "bare").chmod(0o755)
    host.write_lab(
        {"a": {"python": odd}, "b": {"python": too_old_python}, "c": {"python": "./bare"}}
    )
    missing, old, bare = (state.error for state in deploy(host))
    assert f"{odd}, cannot be used: [Errno 2] No such file" in missing
    assert not list(host.home.rglob("ran"))
    assert "such as one of /usr/bin/python3" in missing
    assert "an agent needs 3.10 or later" in old
    assert "lacks the module venv or ensurepip. Run: sudo apt-get install python3." in bare


@pytest.mark.slow
def test_a_named_python_may_be_the_only_one_that_is_new_enough(
    start_host, shell, too_old_python, oldest_python, tmp_path
):
    host = start_host(shell=shell, mounts=aged_system(tmp_path, too_old_python))
    (host.home / "my env's").symlink_to(oldest_python.parent)
    host.write_lab({"a": {"python": "~/my env's/python3"}})
    assert [(state.state, state.error) for state in fleet(host).status()] == [
        ("not deployed", None)
    ]
