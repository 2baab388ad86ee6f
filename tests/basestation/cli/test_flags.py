"""The flags that `run`, `send` and `relay` get from their requests' models."""

import subprocess
import sys

import pytest
from pydantic import Field, create_model

from basestation.cli import execute, run
from testbed.errors import InputError
from testbed.models.requests import REQUESTS
from tests.support.labs import refusal

COMMANDS = [("trial", ["run"]), ("send", ["send", "/dev/null"]), ("relay", ["relay"])]


@pytest.fixture
def request_of(monkeypatch):
    """The request that a command line would run."""

    def capture(*words):
        seen = []

        def stop(request, _flags):
            seen.append(request)
            raise InputError("stopped before any lab.")

        monkeypatch.setattr(run, "_on_own_lab", stop)
        execute(list(words))
        return seen[0]

    return capture


@pytest.mark.parametrize(("kind", "command"), COMMANDS)
def test_without_flags_a_request_has_its_defaults_but_saves_nothing(kind, command, request_of):
    file = {"name": "null", "content": ""} if kind == "send" else {}
    assert request_of(*command) == REQUESTS[kind](save=False, **file)


@pytest.mark.parametrize(("kind", "command"), COMMANDS)
def test_a_new_field_is_a_new_flag(kind, command, request_of, monkeypatch, tmp_path):
    fields = {
        "in_haste": (bool, Field(False, description="A switch.")),
        "tidy": (bool, Field(True, description="One that is on.")),
        "spares": (list[str] | None, Field(None, description="Names.")),
        "gap_s": (float, Field(0.5, ge=0, description="A number.")),
    }
    monkeypatch.setitem(REQUESTS, kind, create_model("More", __base__=REQUESTS[kind], **fields))
    made = request_of(*command, "--in-haste", "--no-tidy", "--spares", "a, b", "--gap-s", "2")
    assert (made.in_haste, made.tidy, made.spares, made.gap_s) == (True, False, ["a", "b"], 2)
    assert "No such option" in refusal(*command, "--no-in-haste", cwd=tmp_path)
    assert "--gap-s cannot be that" in refusal(*command, "--gap-s", -1, cwd=tmp_path)


@pytest.mark.parametrize("flag", ["--mute", "--code", "--decoder", "--no-veto", "--frames"])
def test_a_relay_has_no_flag_for_the_acks(flag, tmp_path):
    assert "No such option" in refusal("relay", flag, cwd=tmp_path)


def test_the_list_of_commands_loads_no_model():
    script = (
        "import sys; from basestation.cli import execute; execute(['--help']); "
        "assert not {'numpy', 'pydantic'} & sys.modules.keys()"
    )
    assert b"relay" in subprocess.check_output([sys.executable, "-c", script])
