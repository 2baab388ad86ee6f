"""What can be held of Windows on Linux. `scripts/test --windows` tries the rest."""

import errno
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

from basestation.cli import execute
from basestation.client import local_lab
from testbed.errors import TestbedError
from testbed.runtime import files, host
from tests.support.labs import bring_up, sim_lab


@pytest.fixture
def as_on_windows(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    for module in (host, files):
        monkeypatch.setattr(module, "sys", SimpleNamespace(platform="win32"))


@pytest.mark.parametrize(
    "command",
    ["run", "send /dev/null", "relay", "serve", "doctor", "deploy", "nodes", "logs alpha", "stop"],
)
def test_a_command_that_needs_linux_says_so_in_one_line(command, as_on_windows, capsys, tmp_path):
    assert execute(command.split()) == 1
    printed, said = capsys.readouterr()
    assert (printed, said.count("\n"), "WSL" in said) == ("", 1, True)
    assert not list(tmp_path.iterdir())


def test_so_does_a_whole_lab_in_a_script(as_on_windows):
    with pytest.raises(TestbedError, match="WSL"), local_lab():
        pass
    with pytest.raises(TestbedError, match="WSL"):
        bring_up(sim_lab(1))


def test_macos_is_refused_nothing(monkeypatch):
    monkeypatch.setattr(host, "sys", SimpleNamespace(platform="darwin"))
    host.refuse_windows("a whole lab")


def test_what_works_on_windows_imports_no_module_that_it_lacks():
    script = """
import sys
import basestation.cli.follow, basestation.cli.foreground, basestation.cli.table_files
import basestation.service.stored.history, basestation.sweep.conduct
import testbed.fast.simulate, testbed.recording.acks, testbed.recording.frames

lacking = {"fcntl", "grp", "pty", "pwd", "resource", "termios", "tty"}
for name, module in list(sys.modules.items()):
    if name.partition(".")[0] in ("testbed", "nodes", "basestation"):
        for value in vars(module).values():
            if isinstance(value, type(sys)) and value.__name__ in lacking:
                print(name, "imports", value.__name__)
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == ""


@pytest.mark.parametrize(
    ("sent", "written"),
    [("aux.txt", "_aux.txt"), ("COM1", "_COM1"), ("notes.", "notes_"), ("auxiliary", "auxiliary")],
)
def test_a_received_file_gets_a_name_that_windows_allows(sent, written, request):
    assert files.safe_name(sent) == sent
    request.getfixturevalue("as_on_windows")
    assert files.safe_name(sent) == written
    assert files.node_folder(Path(), "nul") == Path("_nul")


def test_a_file_that_another_program_holds_is_named(as_on_windows, monkeypatch, tmp_path):
    def refuse(*_):
        raise PermissionError(errno.EACCES, "Access is denied")

    monkeypatch.setattr(Path, "replace", refuse)
    with pytest.raises(PermissionError, match=r"another program has it open.*results\.csv"):
        files.write_atomically(tmp_path / "results.csv", b"")
    assert not list(tmp_path.iterdir())
