"""The checks that need the whole lab: a short trial, read link by link."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from basestation.doctor.finding import Finding
from basestation.lab.lab import Lab
from basestation.models import Node, Round, TrialRequest
from basestation.trial.calibration import WEAK_SNR_DB
from basestation.trial.plan import make_plan
from basestation.trial.run import ABSENT, TrialRun
from testbed.codes.book import MAX_RECEIVERS

_ROUNDS = 30
_MAX_SPREAD_SYMBOLS = 0.1
_MAX_PPM = 60.0
_WHY_SILENT = {
    "not_heard": "it does not hear the frames. Raise its rx_gain_db or the basestation's "
    "tx_gain_db, and check antennas and cables.",
    "not_calibrated": "it hears the frames, but its ACK does not arrive. Raise its tx_gain_db or "
    "the basestation's rx_gain_db, and check air.turnaround.",
    "late": "its ACKs are not ready in time. Raise air.turnaround.",
    "duty_cycle": "its duty cycle is used up. Raise air.max_duty_cycle.",
}


def check_links(lab: Lab) -> Iterator[Finding]:
    """One finding for each node."""
    names = list(lab.config.nodes)
    lab.wait_for(names)
    for first in range(0, len(names), MAX_RECEIVERS):
        group = names[first : first + MAX_RECEIVERS]
        plan = make_plan(TrialRequest(frames=_ROUNDS, receivers=group, seed=0), lab.config)
        rounds: list[Round] = []
        record = plan.new_trial(lab.config, lab.radios)
        trial = TrialRun(lab, plan, record, lambda scored: rounds.append(scored.round)).run()  # noqa: B023
        if trial.error and any(node.online for node in lab.hub.nodes()):
            yield Finding("link", "basestation", False, trial.error)
            return
        for node in lab.hub.nodes()[first : first + MAX_RECEIVERS]:
            yield _link(
                node, rounds, [note for note in trial.notes if note.startswith(f"{node.name} ")]
            )


def _link(node: Node, rounds: list[Round], notes: list[str]) -> Finding:
    name = node.name
    if not node.online:
        return Finding("link", name, False, node.error or ABSENT)
    readings = [result.nodes[name] for result in rounds if name in result.nodes]
    data = {"acknowledged": len(readings), "rounds": len(rounds), "ppm": node.ppm}
    problems = [fault.detail for fault in node.faults[:1]]
    if len(readings) < len(rounds) / 2:
        reasons = Counter(result.silent.get(name, "not_calibrated") for result in rounds)
        why = _WHY_SILENT.get(
            reasons.most_common(1)[0][0], "its radio has faults. See `testbed logs`."
        )
        detail = f"{len(readings)} of {len(rounds)} ACKs: {' '.join(problems) or why}"
        return Finding("link", name, False, detail, data)
    snr_db = float(np.mean([reading.snr_db for reading in readings]))
    spread = float(np.std([reading.timing_error_symbols for reading in readings]))
    data |= {
        "snr_db": round(snr_db, 1),
        "downlink_snr_db": node.downlink_snr_db,
        "timing_spread_symbols": round(spread, 4),
    }
    problems += notes
    if min(snr_db, node.downlink_snr_db or 0) < WEAK_SNR_DB and not notes:
        problems.append("That is weak: raise the gains, or move it closer.")
    if spread > _MAX_SPREAD_SYMBOLS:
        problems.append("Its timing wanders: shorten air.turnaround, or let the board warm up.")
    if abs(node.ppm or 0) > _MAX_PPM:
        problems.append("Its clock is far off: check its reference, or a Pluto's xo_correction.")
    detail = (
        f"SNR {snr_db:.0f} dB up and {node.downlink_snr_db or 0:.0f} dB down, "
        f"{node.ppm or 0:+.1f} ppm, timing spread {spread:.3f} symbols"
    )
    return Finding(
        "link", name, not problems, " ".join([detail + "." * bool(problems), *problems]), data
    )
