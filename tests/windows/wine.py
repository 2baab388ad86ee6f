"""The installation that scripts/windows has made, as a user runs it."""

import json
import os
import pty
import re
import subprocess
import termios
from contextlib import suppress
from pathlib import Path

from tests.support.labs import command_line, is_alive

INSTALLED = Path(os.environ["TESTBED_WINDOWS"])
PYTHON, TESTBED, AGENT = (
    INSTALLED / f"venv/Scripts/{name}.exe" for name in ("python", "testbed", "testbed-agent")
)
PIPES = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)


class Windows:
    """Runs programs in that folder."""

    def __init__(self, folder):
        self.folder = folder
        self.env = dict(os.environ)

    def use_numpy_1(self):
        self.env["PYTHONPATH"] = f"Z:{INSTALLED}/numpy1"

    def write(self, name, text):
        """As Notepad may: with a byte order mark, and CR LF."""
        (self.folder / name).write_text(text, "utf-8-sig", newline="\r\n")

    def start(self, program, *arguments, **streams):
        command = ["wine", program, *map(str, arguments)]
        return subprocess.Popen(command, cwd=self.folder, env=self.env, **PIPES | streams)

    def run(self, program, *arguments, code=0):
        """What it printed, and what it said on standard error. Both must be UTF-8."""
        with self.start(program, *arguments) as process:
            try:
                printed, said = (text.decode() for text in process.communicate(timeout=280))
            finally:
                process.kill()
        assert process.returncode == code, said
        return printed, said

    def in_console(self, program, *arguments, ctrl_c_after=None):
        """Its exit code, and all that it has shown. Ctrl-C is typed once that text is shown."""
        screen, terminal = pty.openpty()
        termios.tcsetwinsize(terminal, (40, 120))
        command = ["setsid", "--ctty", "--wait", "wine", program, *map(str, arguments)]
        streams = dict.fromkeys(PIPES, terminal)
        process = subprocess.Popen(command, cwd=self.folder, env=self.env, **streams)
        os.close(terminal)
        shown = b""
        with os.fdopen(screen, "r+b", buffering=0) as console, suppress(OSError):
            while text := console.read(4096):  # Linux ends this with an OSError.
                shown += text
                if ctrl_c_after and re.search(ctrl_c_after.encode(), shown):
                    ctrl_c_after = None
                    console.write(b"\x03")
        return process.wait(), shown.decode()

    def python(self, script, *arguments):
        self.write("script.py", script)
        printed, said = self.run(PYTHON, "script.py", *arguments)
        assert "Traceback" not in said, said
        return printed.splitlines()

    def testbed(self, *arguments, code=0):
        printed, said = self.run(TESTBED, *arguments, code=code)
        assert "Traceback" not in said, said
        assert "\r" not in printed
        return printed, said

    def json(self, *arguments):
        return json.loads(self.testbed(*arguments, "--json")[0])

    def lines(self, *arguments):
        return [json.loads(line) for line in self.testbed(*arguments)[0].splitlines()]

    def processes(self, containing=""):
        """Linux's ids of those that work in the folder, and have that text in their command."""
        found = []
        for entry in Path("/proc").glob("[0-9]*"):
            try:
                is_here = (entry / "cwd").readlink() == self.folder
                if is_here and is_alive(entry.name) and containing in command_line(entry.name):
                    found.append(int(entry.name))
            except OSError:  # It has ended, or is another user's.
                continue
        return found
