"""An agent's priority and USB permission: what it reports, and what is advised."""

import json
import os
import subprocess
import sys
from contextlib import contextmanager, nullcontext
from pathlib import Path
from types import SimpleNamespace

import pytest

from basestation.doctor import examine
from basestation.lab.addresses import deployed_nodes
from nodes.deploy.fleet import Fleet
from nodes.deploy.host.node import Node
from testbed.config.air import AirConfig
from testbed.config.lab import Mode
from testbed.config.loading import load_lab
from testbed.config.radio.uhd import UhdSettings
from testbed.control import messages
from testbed.errors import RadioError
from testbed.radio.uhd import setup
from testbed.runtime.files import slug
from tests.support.labs import PLUTO, board_lab, bring_up, cli, descendants, eventually

SUPERVISOR = """
import fcntl, os, sys
file = open(sys.argv[1], "w")
fcntl.lockf(file, fcntl.LOCK_EX)
print(os.getpid(), file=file, flush=True)
print(flush=True)
sys.stdin.read()
"""


@contextmanager
def running_agent(host, name, groups, under_systemd, monkeypatch):
    """A stand-in for one that was started in those groups, with no limit for real time."""
    monkeypatch.setenv("XDG_CONFIG_HOME", str(host.home / ".config"))
    node = Node(host.prefix, slug(name))
    node.folder.mkdir(parents=True, exist_ok=True)
    node.setup_file.write_text(json.dumps({"command": ["releases/0/testbed-agent"]}))
    if under_systemd:
        node.unit.parent.mkdir(parents=True, exist_ok=True)
        node.unit.touch()
    command = ["prlimit", "--rtprio=0", sys.executable, "-c", SUPERVISOR, node.folder / "pid"]
    pipe = subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, extra_groups=groups) as agent:
        agent.stdout.readline()
        yield


@pytest.mark.parametrize(
    ("under_systemd", "remedy"),
    [(True, "`sudo systemctl restart user@0`"), (False, "`testbed stop`, and then")],
)
def test_an_agent_that_lacks_a_new_logins_group_is_named(
    start_host, tmp_path, monkeypatch, under_systemd, remedy
):
    (tmp_path / "group").write_text("root:x:0:\nplugdev:x:46:root\n")
    host = start_host(mounts=[("--bind", tmp_path / "group", "/etc/group")])
    host.write_lab({"a": {}})
    with running_agent(host, "a", [], under_systemd, monkeypatch):
        said = cli("nodes", "--ssh-config", host.config, cwd=tmp_path).stderr
    assert "a on one: the agent lacks the group plugdev, which a new login has." in said
    assert remedy in said

    lab = load_lab(tmp_path / "hardware.yaml")
    with running_agent(host, "a", [46], under_systemd, monkeypatch):
        (state,) = Fleet(lab, deployed_nodes(lab), str(host.prefix), host.config).status()
    assert (state.state, state.warning) == ("running", None)


@pytest.mark.parametrize(
    ("agent", "login", "lacks"),
    [(0, 2, True), (2, 2, False), (2, "unlimited", True), (2, 0, False)],
)
def test_an_agent_that_lacks_a_new_logins_limit_is_named(
    tmp_path, monkeypatch, agent, login, lacks
):
    """Few containers may raise that limit, so these are copies of this process's files."""
    from nodes.deploy.host import rights

    for process, limit in (("7", agent), ("self", login)):
        (tmp_path / process).mkdir()
        (tmp_path / process / "status").write_text(Path("/proc/self/status").read_text())
        lines = Path("/proc/self/limits").read_text().splitlines()
        (at,) = (i for i, line in enumerate(lines) if line.startswith("Max realtime priority"))
        lines[at] = f"{lines[at][:26]}{limit:<21}{limit:<21}"
        (tmp_path / process / "limits").write_text("\n".join([*lines, ""]))
    monkeypatch.setattr(rights, "PROCESSES", tmp_path)
    assert ("lacks the limit for real-time" in str(rights.stale_rights(7, True))) == lacks


@pytest.mark.slow
def test_an_agent_reports_the_priority_that_its_streams_have():
    before = set(descendants(os.getpid()))
    with bring_up(board_lab(PLUTO, [PLUTO], turnaround=0.4), Mode.REAL_TIME) as lab:
        eventually(lambda: (status := lab.hub.status("n1")) and status.headroom)
        started = set(descendants(os.getpid())) - before
        highest = max(os.sched_getparam(pid).sched_priority for pid in started)
        assert lab.hub.status("n1").priority == lab.radio.details()["priority"] == highest


def test_the_doctor_shows_each_deployed_agents_priority(monkeypatch):
    class Lab(nullcontext):
        deployed = ("hurried", "plain", "simulated", "away")
        statuses = (*(messages.Status(priority=got) for got in (2, 0, None)), None)
        hub = SimpleNamespace(status=dict(zip(deployed, statuses, strict=True)).get)

    monkeypatch.setattr(examine, "check_links", lambda _: [])
    hurried, plain = examine._links(Lab())
    assert (hurried.subject, hurried.detail) == ("hurried", "its streams have real-time priority 2")
    assert (plain.subject, plain.ok) == ("plain", True)
    assert "rtprio 2" in plain.detail
    assert "`testbed nodes`" in plain.detail


def test_a_heartbeat_may_lack_the_priority_or_have_fields_of_a_later_release():
    assert messages.FROM_AGENT.validate_json('{"type": "status", "later": 1}').priority is None


@pytest.mark.parametrize(
    ("args", "vendor", "says"),
    [
        ("serial=31E9F3A", "2500", "no permission for the one at .*001/004.*`testbed nodes`"),
        ("serial=31E9F3A", "046d", "uhd_images_downloader"),
        ("addr=127.0.0.2", "2500", "uhd_find_devices"),
    ],
)
def test_a_usrp_that_may_not_be_opened_is_told_from_an_absent_one(
    tmp_path, monkeypatch, args, vendor, says
):
    def find_none(_):
        raise LookupError("LookupError: KeyError: No devices found for ----->")

    files = {"1-2/idVendor": vendor, "1-2/busnum": "1", "1-2/devnum": "4", "001/004": ""}
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr("testbed.radio.rights.USB_DEVICES", tmp_path)
    monkeypatch.setattr("testbed.radio.rights.USB_NODES", tmp_path)
    monkeypatch.setattr(os, "access", lambda path, _: path != tmp_path / "001/004")
    uhd = SimpleNamespace(usrp=SimpleNamespace(MultiUSRP=find_none))
    with pytest.raises(RadioError, match=says):
        setup.find(uhd, UhdSettings(driver="uhd", args=args, tx_gain_db=0), AirConfig())
