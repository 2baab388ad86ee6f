"""What a lab states of its oscillators and its pace holds on the whole lab and the fast one."""

import pytest

import testbed
from testbed.fast import links
from testbed.fast.medium import FastMedium
from testbed.link.frame import Kind
from tests.support.labs import bring_up, run_trial, sim_lab
from tests.support.sums import Sums

SIMS = [{"allan_deviation": 4e-11}, {}, {"allan_deviation": 1e-9, "ideal": True}]


@pytest.mark.parametrize("ours", [None, 2e-10])
def test_both_labs_tell_a_tracker_only_what_is_stated(ours, monkeypatch):
    data = sim_lab(SIMS, basestation={"sim": {"allan_deviation": ours}})
    expected, told, make = [(ours, 4e-11), (ours, None), (ours, None)], [], links.assumed_walk
    monkeypatch.setattr(links, "assumed_walk", lambda *a: told.append(a[0]) or make(*a))
    testbed.simulate(None, lab=data, frames=1, seed=1)
    lab = bring_up(data)
    lab._air_port = None
    assert [lab._welcome(name, "").stabilities for name in data["nodes"]] == told == expected


def test_a_frame_lead_spaces_rounds_alike_on_both_labs():
    data = sim_lab(1, basestation={"sim": {"frame_lead": 0.1, "max_block": 0.007}})
    settings = {"frames": 6, "pipeline": False}
    with bring_up(data) as lab:
        whole_s = run_trial(lab, **settings)[0].summary.air_seconds
    fast_s, usual_s = (
        testbed.simulate(None, lab=each, seed=1, **settings).summary.air_seconds
        for each in (data, sim_lab(1))
    )
    assert whole_s == pytest.approx(fast_s, abs=0.005)
    assert fast_s == pytest.approx(usual_s + 6 * 0.1, abs=0.05)


def test_slots_are_announced_on_both_labs_and_reach_no_answer(monkeypatch):
    data = sim_lab(1, basestation={"sim": {"slot": 0.022, "report_delay": 0.4}})
    kinds, hear = [], FastMedium.broadcast
    monkeypatch.setattr(
        FastMedium, "broadcast", lambda m, r: kinds.append(r.frame.kind) or hear(m, r)
    )
    fast = testbed.simulate(Sums, {"symbols": 8, "rounds": 3}, lab=data, seed=1, pipeline=False)
    assert (kinds.count(Kind.SLOT) >= 3, fast.summary.exact, fast.summary.due) == (True, 3, 3)
    with bring_up(data) as lab:
        whole = run_trial(lab, frames=40, pipeline=False)[0].summary
    usual, slotted = (
        testbed.simulate(None, lab=each, seed=1, frames=40, pipeline=False).summary.air_seconds
        for each in (sim_lab(1), data)
    )
    assert (whole.exact, slotted > usual) == (40, True)
    assert whole.air_seconds == pytest.approx(slotted, abs=0.005)


def test_a_report_delay_holds_up_only_the_rounds_after_a_wait_for_reports():
    """The doctor's tests find it on a whole lab."""

    def seconds(delay_s, *experiment):
        lab = sim_lab(1, basestation={"sim": {"report_delay": delay_s}})
        return testbed.simulate(*experiment, lab=lab, seed=1, pipeline=False).summary.air_seconds

    sums = Sums, {"symbols": 8, "rounds": 5}
    assert seconds(0.1, *sums) == pytest.approx(seconds(0, *sums) + 4 * 0.1, abs=0.04)
    assert seconds(0.1, None) == seconds(0, None)
