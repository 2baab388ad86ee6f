"""`runtime.child` on Windows."""

import os
import signal

from tests.support.labs import eventually
from tests.windows.wine import PYTHON

WORK = """
import os, subprocess, sys, time
from pathlib import Path
from testbed.errors import InputError
from testbed.runtime import child

def echo(parent):
    while True:
        child.send(parent, parent.recv())

def describe(parent):
    print("λ")
    child.send(parent, (os.getpid(), sys.prefix))

def refuse(parent):
    raise InputError("not today")

def crash(parent):
    os._exit(3)

def hang(parent):
    subprocess.Popen([sys.executable, "-c", "import time; time.sleep(1e6)", "grandchild"])
    child.send(parent, "hanging")
    sum(range(10**18))  # No other thread gets a turn meanwhile.

def sleep_until_hung_up(parent):
    child.stop_on_hang_up(parent)
    try:
        child.send(parent, "asleep")
        time.sleep(1e6)
    finally:
        Path("ended in order").touch()
"""
HEAD = "import sys, time, work\nfrom testbed.runtime import child\n"


def run(windows, script):
    """The modules that a new process can import are not in the working folder."""
    return windows.python(prepared(windows, script))


def prepared(windows, script):
    (windows.folder / "modules").mkdir()
    windows.write("modules/work.py", WORK)
    windows.env["PYTHONPATH"] = "modules"
    return HEAD + script


def test_threads_each_talk_to_a_process_of_their_own(windows):
    script = """
from concurrent.futures import ThreadPoolExecutor
def talk(number):
    process = child.Process("test", work.echo)
    for message in (*range(300), bytes([number]) * 3_000_000):
        process.send(message)
        assert process.receive(60) == message
    process.close()
    return process.has_ended
print(list(ThreadPoolExecutor(3).map(talk, range(3))))
"""
    assert run(windows, script) == ["[True, True, True]"]


def test_it_is_the_interpreter_itself_in_our_virtual_environment(windows):
    script = """
process = child.Process("test", work.describe)
print(process.receive(60) == (process.pid, sys.prefix), sys.prefix != sys.base_prefix)
"""
    assert run(windows, script) == ["True True"]


def test_errors_endings_and_silence_are_told_apart(windows):
    script = """
for job, patience_s in ((work.refuse, 60), (work.crash, 60), (work.echo, 0.3)):
    try:
        child.Process("test", job).receive(patience_s)
    except Exception as error:
        print(type(error).__name__, error)
"""
    assert run(windows, script) == [
        "InputError not today",
        "Lost the test process exited with status 3. See any error above.",
        "TimeoutError ",
    ]


def test_a_hang_up_interrupts_its_work(windows):
    script = """
process = child.Process("test", work.sleep_until_hung_up)
process.receive(60)
process.close(grace_s=8)
"""
    run(windows, script)
    assert (windows.folder / "ended in order").exists()


def test_one_thread_may_hang_up_while_another_waits(windows):
    script = """
import threading
process = child.Process("test", work.echo)
process.send("ready")
process.receive(60)
threading.Timer(0.35, process.hang_up).start()
try:
    process.receive(60)
except child.Lost as lost:
    print(lost.ending)
"""
    assert run(windows, script) == ["exited with status 0"]


def hanging(windows, then):
    script = 'process = child.Process("test", work.hang)\nprint(process.receive(60), flush=True)\n'
    windows.write("script.py", prepared(windows, script + then))
    parent = windows.start(PYTHON, "script.py")
    assert parent.stdout.readline().strip() == b"hanging"
    eventually(lambda: len(windows.processes("grandchild")) == 2)  # With its launcher.
    assert windows.processes("testbed-test")
    return parent


def test_a_kill_ends_all_that_it_has_started(windows):
    with hanging(windows, "input(); process.kill(); input()") as parent:
        parent.stdin.write(b"\n")
        parent.stdin.flush()
        eventually(lambda: not windows.processes("grandchild") + windows.processes("testbed-test"))
        assert parent.poll() is None
        parent.communicate(b"\n")


def test_nothing_outlives_a_parent_that_is_killed(windows):
    with hanging(windows, "input()") as parent:
        (interpreter,) = set(windows.processes("script.py")) - {parent.pid}
        os.kill(interpreter, signal.SIGKILL)
        eventually(lambda: not windows.processes())


def test_ctrl_c_reaches_only_the_parent(windows):
    script = """
import ctypes, signal
ctypes.windll.kernel32.SetConsoleCtrlHandler(None, False)
process = child.Process("test", work.echo)
process.send("ready")
process.receive(60)
try:
    ctypes.windll.kernel32.GenerateConsoleCtrlEvent(signal.CTRL_C_EVENT, 0)
    time.sleep(60)
except KeyboardInterrupt:
    time.sleep(2)
    process.send("still here")
    open("heard", "w").write(process.receive(60))
"""
    windows.write("script.py", prepared(windows, script))
    windows.in_console(PYTHON, "script.py")
    assert (windows.folder / "heard").read_text() == "still here"
