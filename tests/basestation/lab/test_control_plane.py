"""Real CURVE sockets against a lab whose node `far` is deployed elsewhere."""

import json
import threading
from contextlib import closing

import pytest

from basestation.lab.keys import Keys
from basestation.lab.lab import Lab
from nodes.agent import Agent
from nodes.credentials import Credentials
from testbed.control import messages
from testbed.plugins import identity
from testbed.runtime import wire
from testbed.version import __version__
from tests.support.labs import configure, eventually, run_trial
from tests.support.service import free_port


@pytest.fixture
def site(tmp_path):
    port = free_port()
    nodes = {"near": None, "far": {"host": "elsewhere"}}
    config = configure({"basestation": {"control": f"127.0.0.1:{port}"}, "nodes": nodes})
    keys = Keys(tmp_path, ["far"])
    far = Credentials(
        host="127.0.0.1",
        port=port,
        basestation_key=keys.basestation.public,
        nodes={"far": keys.deployed("far")},
    )
    return lambda: Lab(config, data=tmp_path), far


def dial(far, keys=None):
    return closing(wire.connect(far.host, far.port, far.basestation_key, keys or far.nodes["far"]))


def hello(socket, wait_ms=10_000, **changes):
    fields = {"version": __version__, "name": "far", "session": "s"}
    fields |= {"code": identity.agent_code()} | changes
    socket.send(messages.Hello(**fields).model_dump_json().encode())
    return json.loads(socket.recv()) if socket.poll(wait_ms) else None


def test_only_the_right_key_name_version_and_code_get_in(site):
    make_lab, far = site
    with make_lab() as lab:
        with dial(far, wire.KeyPair.generate()) as stranger:
            assert hello(stranger, wait_ms=700) is None
        with dial(far) as socket, dial(far) as twin:
            assert "belongs to far" in hello(socket, name="near")["reason"]
            assert "testbed deploy" in hello(socket, version="0.0.1")["reason"]
            assert "other code" in hello(socket, code="0123456789abcdef")["reason"]
            assert "protocol 1" in hello(socket, protocol=1)["reason"]
            assert "protocol 1" in lab.hub.nodes()[1].error
            assert hello(socket)["address"] == 2
            assert "already running" in hello(twin)["reason"]


@pytest.mark.parametrize(
    ("version", "protocol", "settings"),
    [("0.2.0", 1, {"frame_code": "coded"}), ("0.3.0", 2, {"addressing": "range"})],
)
def test_an_agent_too_old_for_the_frames_is_named_with_the_remedy(
    site, version, protocol, settings
):
    make_lab, far = site
    with make_lab() as lab, dial(far) as socket:
        hello(socket, version=version, protocol=protocol)
        trial, _ = run_trial(lab, frames=2, **settings)
    (note,) = (note for note in trial.notes if note.startswith("far is offline"))
    assert f"version {version}" in note
    assert "testbed deploy" in note
    assert trial.nodes["near"].delivered == 2


def test_malformed_messages_do_no_harm(site):
    make_lab, far = site
    forged = messages.Account(nonce=0, sequence=0, action="replied").model_dump_json().encode()
    junk = [
        b"",
        b"\xff",
        b"[]",
        b'{"type": "hello"}',
        b"\x80\x04cos\n",
        b"[" * 5000,
        forged,
        bytes(1 << 20),
    ]
    with make_lab() as lab, dial(far) as socket:
        hello(socket)
        socket.send_multipart([b"", b"x"])
        for message in junk:
            socket.send(message)
        _, rounds = run_trial(lab, frames=3)
    assert [(r.acknowledged, r.replied, r.unknown) for r in rounds] == [
        (["near"], ["near"], ["far"])
    ] * 3


def test_an_agent_started_first_finds_each_basestation_that_comes(site):
    make_lab, far = site
    stop = threading.Event()
    agent = threading.Thread(target=Agent("far", far, stop).run)
    agent.start()
    try:
        for _ in range(2):
            with make_lab() as lab:
                eventually(lambda: lab.hub.nodes()[1].online)
                assert run_trial(lab, frames=2)[1][1].acknowledged == ["near", "far"]
    finally:
        stop.set()
        agent.join()
