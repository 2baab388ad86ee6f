"""`testbed serve` under load, and over a long trial."""

import re
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import httpx
import numpy as np

from basestation.client import Client
from basestation.models import TrialRequest
from basestation.service.stored.store import Store, ended
from scripts.benchmarks.bench import figure
from testbed.config.abilities import Abilities
from testbed.config.lab import Mode
from testbed.rounds.plan import make_plan
from tests.support.labs import configure, sim_lab


def polling(clients, bench):
    options = {"frames": bench.size(150), "seed": 1, "reply_probability": 0.7}
    with bench.serving() as service:
        alone = list(service.client.rounds(service.client.start(**options).id))
        trial = service.client.start(**options)

        def poll(_):
            waits, state = [], "queued"
            with Client(service.url) as client:
                while state in ("queued", "running"):
                    asked = time.monotonic()
                    state = client.trial(trial.id).state
                    waits.append(time.monotonic() - asked)
                    time.sleep(0.1)
            return waits

        with ThreadPoolExecutor(clients) as pool:
            waits = np.concatenate(list(pool.map(poll, range(clients))))
        same = list(service.client.rounds(trial.id)) == alone
    return {
        "Answers": figure(len(waits)),
        "Median wait": figure(1e3 * np.median(waits), "ms"),
        "Same rounds as with no client": figure("yes" if same else "no"),
    }


def listing(count, bench):
    """The history of so many trials of seven nodes, over HTTP."""
    config, count = configure(sim_lab(7)), bench.size(count)
    trial = make_plan(TrialRequest(), config).new_trial(config, Abilities.of(config, Mode.SIMULATE))
    (data := bench.folder / "testbed-data").mkdir()
    store = Store(data)
    store.read("PRAGMA synchronous = OFF")
    for number in range(count):
        tags = {"id": str(number), "label": f"run {number % 100}", "user": f"user{number % 5}"}
        store.save(ended(store.add(trial.model_copy(update=tags), "{}", None), "done"))
    queries = {
        "The first 50": "",
        "The last 50": f"offset={count - 50}",
        "By label and user": "label=run 7&user=user2",
        "By state and kind": "state=done&kind=trial",
    }
    with bench.serving() as service, httpx.Client(trust_env=False) as http:

        def seconds(query):
            response = http.get(f"{service.url}/api/v1/trials?{query}").raise_for_status()
            return response.elapsed.total_seconds()

        return {
            name: figure(1e3 * np.median([seconds(query) for _ in range(9)]), "ms")
            for name, query in queries.items()
        }


def _resident_mb(pid):
    return int(re.search(r"VmRSS:\s+(\d+)", Path(f"/proc/{pid}/status").read_text())[1]) / 1024


def memory(bench):
    bench.set_up(sim_lab(1))
    sizes = {}
    with bench.serving() as service:
        pids = {
            "Web process": service.pid,
            "Radio process": service.pid_of("radio"),
            "Agent": service.pid_of("agent=n1"),
        }
        trial = service.client.start(frames=10**6, payload_bytes=0)
        for rounds in (bench.size(2000), bench.size(10_000)):
            while (now := service.client.trial(trial.id)).summary.frames < rounds:
                if now.state not in ("queued", "running"):
                    raise RuntimeError(f"the trial ended early: {now.error}")
                time.sleep(0.5)
            sizes[rounds] = {what: _resident_mb(pid) for what, pid in pids.items()}
    return {
        f"{what} at {rounds:,} rounds": figure(size[what], "MB")
        for what in pids
        for rounds, size in sizes.items()
    }
