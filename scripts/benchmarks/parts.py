"""Each part is a table. A row has a name, and a function that measures it on a `Bench`."""

from functools import partial

from scripts.benchmarks import fast, labs, processing, real_time, search, service, sweeps
from testbed.link.coding import CODINGS
from tests.support.labs import PLUTO, USRP, board_lab

_STAMPED = PLUTO | {"timing": "timestamps"}
_PLUTOS = {"3 Plutos": board_lab(PLUTO, [PLUTO] * 2, sample_rate=500e3)}
_USRPS = {"3 USRPs": board_lab(USRP, [USRP] * 2, sample_rate=1e6)}
_STAMPED_PLUTOS = {
    "3 Plutos with timestamps": board_lab(
        _STAMPED, [_STAMPED] * 2, sample_rate=500e3, turnaround=0.04
    )
}
_MIXED = {"2 USRPs and a Pluto": board_lab(USRP, [PLUTO, USRP], sample_rate=500e3)}
_FAST_PLUTOS = {"2 Plutos at 750 kS/s": board_lab(PLUTO, [PLUTO], sample_rate=750e3)}
_EACH_BOARD = _PLUTOS | _STAMPED_PLUTOS | _USRPS


def _on(chosen, measure, *arguments, suffix="", **options):
    return {
        name + suffix: partial(measure, lab, *arguments, **options) for name, lab in chosen.items()
    }


PARTS = {
    "search": {
        "`testbed sniff`": search.sniff,
        "GNU Radio's usual receiver": partial(search.gnuradio, "chain"),
        "GNU Radio's `corr_est` alone": partial(search.gnuradio, "corr_est"),
    },
    "frames": {f"`{name}`": partial(processing.read_frame, name) for name in CODINGS},
    "response": {"Frame's end to ACK": processing.response},
    "decode": {
        "`collision` 7": partial(processing.decode, "collision", 7, 1000),
        "`collision` 15": partial(processing.decode, "collision", 15, 60),
        "`walsh` 63": partial(processing.decode, "walsh", 63, 200),
        "`walsh` 255": partial(processing.decode, "walsh", 255, 40, top_db=42, delay_symbols=0.1),
    },
    "sweep": {f"7 receivers at {db:g} dB": partial(processing.sweep, db) for db in (-4.0, 20.0)},
    "experiment-sweep": {"10,000 trials": partial(sweeps.short_trials, 10_000)},
    "recording": {"`testbed decode`, 7 receivers": labs.decode_recording},
    "simulator": {
        "Pipelined": partial(labs.default_lab, 500, []),
        "One round at a time": partial(labs.default_lab, 150, ["--no-pipeline"]),
    },
    "fast": {
        "7 nodes, the plain trial": partial(fast.against_whole, None, 100, 3000),
        "7 nodes, each verdict read": partial(fast.against_whole, 0, 100, 3000),
        "7 nodes, 200 symbols, no ACK": partial(fast.against_whole, 200, 100, 3000),
        "160 nodes, 12,800 symbols, no ACK": partial(fast.against_whole, 12_800, 3, 100, nodes=160),
    },
    "fast-alone": {
        "A second `simulate` of one round, 7 nodes": fast.second_start,
        "100,000 frames of `examples/irsa.py`, at a load of 0.8": partial(fast.irsa, 0.8),
        "Memory, over 200,000 rounds": fast.memory,
    },
    "crowds": {
        "2,000 nodes": partial(fast.crowd, 2000, 300),
        "50,000 nodes": partial(fast.crowd, 50_000, 10),
    },
    "large-labs": {f"{nodes} nodes": partial(labs.large_lab, nodes) for nodes in (25, 64, 255)},
    "airtime": {
        "3 simulated radios": partial(labs.airtime, {"driver": "sim"}),
        "3 Plutos": partial(labs.airtime, PLUTO),
        "3 USRPs": partial(labs.airtime, USRP),
    },
    "start": {f"`testbed {word}`": partial(labs.start, word) for word in ("--help", "run")},
    "polling": {"50 clients": partial(service.polling, 50)},
    "history": {"10,000 trials": partial(service.listing, 10_000)},
    "memory": {"One node": service.memory},
    "real-time": _on(_EACH_BOARD | _MIXED, real_time.run),
    "long-rounds": (
        _on(_EACH_BOARD, real_time.run, suffix=", 4 kB frames", rounds=30, payload_bytes=4096)
        | _on(
            _EACH_BOARD,
            real_time.run,
            suffix=", ACKs of 6,435 symbols",
            rounds=120,
            flags=("--ack-symbols", 6435),
        )
    ),
    "send": _on(_EACH_BOARD, real_time.send),
    "console": _on(_EACH_BOARD, real_time.console),
    "freeze": (
        _on(_EACH_BOARD, real_time.freeze, "agent=n1", suffix=", a node")
        | _on(_EACH_BOARD, real_time.freeze, "radio", suffix=", the basestation")
    ),
    "slow-decoder": _on(_PLUTOS | _USRPS, real_time.slow_decoder),
    "headroom": _on(_EACH_BOARD | _FAST_PLUTOS, real_time.headroom),
}

IN_THIS_PROCESS = {
    "frames",
    "response",
    "decode",
    "sweep",
    "experiment-sweep",
    "fast",
    "fast-alone",
    "crowds",
}
"""These import the code that they time, so they cannot measure another checkout."""
