"""Labs on emulated boards that follow the wall clock, through the command line and REST."""

import os
import shutil
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from scripts.benchmarks.bench import CannotRun, figure
from scripts.benchmarks.labs import CHUNK_PAYLOAD_BYTES, air_in_use, write_file
from tests.support.browser import browser_page
from tests.support.labs import command_line, descendants, eventually

_REAL_TIME = ("--emulate", "--real-time")
_FREEZE_S = 0.3
_PACE_S = 2
"""The pace is counted over this long, before a freeze and after it."""
_RECOVERY_S = 3
"""From the thaw until the second count begins."""
_RECOVERED_ROUNDS = 50
"""A lab has recovered once so many rounds in a row are whole."""


def _faults(summary):
    return figure(", ".join(f"{n} {kind}" for kind, n in summary["faults"].items()) or "none")


def _delivery(trial):
    if trial["state"] != "done":
        raise RuntimeError(f"the trial ended as {trial['state']}: {trial['error']}")
    summary = trial["summary"]
    return {
        "ACKs due": figure(summary["due"]),
        "Delivered": figure(summary["delivered"]),
        "False ACKs": figure(summary["false_acks"]),
        "Faults": _faults(summary),
    }


def _delivery_and_air(trial, payload_bytes=64):
    return _delivery(trial) | {"Air in use": air_in_use(trial, payload_bytes)}


def run(lab, bench, rounds=2000, payload_bytes=64, flags=()):
    bench.set_up(lab)
    sizes = ("--frames", bench.size(rounds), "--payload-bytes", payload_bytes)
    return _delivery_and_air(bench.json("run", *_REAL_TIME, *sizes, *flags), payload_bytes)


def send(lab, bench):
    bench.set_up(lab)
    content = write_file(bench, 200)
    trial = bench.json("send", "file", "--out", "got", *_REAL_TIME)
    copies = (bench.folder / "got" / name / "file" for name in lab["nodes"])
    whole = all(copy.exists() and copy.read_bytes() == content for copy in copies)
    arrived = {"Every copy whole": figure("yes" if whole else "no")}
    return _delivery_and_air(trial, CHUNK_PAYLOAD_BYTES) | arrived


def slow_decoder(lab, bench):
    bench.set_up(lab)
    decoder = ("--import", Path(__file__).with_name("slow_decoder.py"), "--decoder", "slow")
    return _delivery(bench.json("run", *_REAL_TIME, *decoder, "--frames", bench.size(30)))


def _wait_for_an_idle_browser():
    """A browser that is still starting takes both cores, and is not yet an open console."""

    def ticks():
        browser = (pid for pid in descendants(os.getpid()) if "chromium" in command_line(pid))
        stats = (
            Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2].split() for pid in browser
        )
        return sum(int(fields[11]) + int(fields[12]) for fields in stats)

    def is_idle():
        try:
            before = ticks()
            time.sleep(1)
            return abs(ticks() - before) < 10
        except OSError:  # One of its processes has just ended.
            return False

    eventually(is_idle)


def console(lab, bench):
    if not (shutil.which("chromium") or shutil.which("chromium-browser")):
        raise CannotRun("Chromium is not installed")
    bench.set_up(lab)
    with bench.serving(*_REAL_TIME) as service, browser_page(service.url) as (page, _):
        page.get_by_text("No trials yet").wait_for()
        _wait_for_an_idle_browser()
        started = service.client.start(frames=bench.size(1000), save=True)
        page.goto(f"{service.url}/#trials/{started.id}")
        return _delivery_and_air(service.client.wait(started.id).model_dump(mode="json"))


def _freeze_and_thaw(pids):
    for pid in pids:
        os.kill(pid, signal.SIGSTOP)
    try:
        time.sleep(_FREEZE_S)
    finally:
        for pid in pids:
            os.kill(pid, signal.SIGCONT)


def freeze(lab, label, bench):
    """A round's time is when its result reaches a client, which is later than its frame."""
    bench.set_up(lab)
    seen = []

    def follow():
        for result in service.client.rounds(trial.id):
            seen.append((time.monotonic(), len(result.acknowledged) == len(lab["nodes"])))

    with ThreadPoolExecutor(1) as pool, bench.serving(*_REAL_TIME) as service:
        victim = service.pid_of(label)
        streaming = min(p for p in descendants(victim) if "testbed-streaming" in command_line(p))
        trial = service.client.start(frames=10**6, save=False)
        following = pool.submit(follow)
        eventually(lambda: len(seen) >= 10 or following.done())
        time.sleep(1 + _PACE_S)
        _freeze_and_thaw([victim, streaming])
        thawed = time.monotonic()
        time.sleep(_RECOVERY_S + _PACE_S)
        service.client.cancel(trial.id)
        following.result()
        summary = service.client.wait(trial.id).summary.model_dump()
    times, whole = np.array(seen).T - [[thawed], [0]]
    lacking = np.flatnonzero((whole == 0) & (times > -_FREEZE_S) & (times < _RECOVERY_S + _PACE_S))
    # A busy host has stalls of its own, and a later one is no part of this recovery.
    breaks = np.flatnonzero(np.diff(lacking) > _RECOVERED_ROUNDS)
    ours = lacking[: breaks[0] + 1] if len(breaks) else lacking
    before, after = (
        whole[(times > at) & (times < at + _PACE_S)].sum() / _PACE_S
        for at in (-_FREEZE_S - _PACE_S, _RECOVERY_S)
    )
    return {
        "Recovered after": figure(times[ours].max(initial=0), "s"),
        "Later rounds that lack an ACK": figure(len(lacking) - len(ours)),
        "Whole rounds a second, before": figure(before),
        "After": figure(after),
        "Missed ACKs": figure(summary["missed_acks"]),
        "False ACKs": figure(summary["false_acks"]),
        "Faults": _faults(summary),
    }


def headroom(lab, bench):
    """The worst of the lab's boards, for each figure."""
    bench.set_up(lab)
    checks = bench.json("doctor", *_REAL_TIME, codes=(0, 1))["checks"]
    boards = [check["data"] for check in checks if check["check"] == "headroom"]
    failed = dict.fromkeys(check["check"] for check in checks if not check["ok"])

    def worst(pick, key, scale, unit):
        values = [scale * board[key] for board in boards if board.get(key) is not None]
        return figure(pick(values, default=None), unit)

    return {
        "Link": worst(max, "link_share", 100, "%"),
        "Core, to stream": worst(max, "core_share", 100, "%"),
        "Core, for rounds": worst(max, "processing_share", 100, "%"),
        "Longest stall": worst(max, "stall_s", 1e3, "ms"),
        "Shortest queue": worst(min, "queue_s", 1e3, "ms"),
        "ACKs early by": worst(min, "spare_s", 1e3, "ms"),
        "Checks that failed": figure(", ".join(failed) or "none"),
    }
