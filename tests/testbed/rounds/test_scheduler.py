"""The scheduler by itself, and closed around a model of a node's queue."""

from collections import deque
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from testbed.config.air import AirConfig
from testbed.rounds.bookings import Footprint
from testbed.rounds.pace import Feedback, Pace
from testbed.rounds.scheduler import Scheduler

AIR = AirConfig(sample_rate=500e3, turnaround=0.15)
QUICK = AirConfig(sample_rate=500e3, turnaround=0.04)


def send(scheduler, spans, frame_symbols, reply_symbols, earliest=0, is_slot=False):
    if not is_slot:
        scheduler.expect(frame_symbols, reply_symbols, overlapping=True)
    footprint = scheduler.footprint(frame_symbols, reply_symbols)
    start = scheduler.next_start(footprint, earliest, is_slot)
    scheduler.book(start, footprint, is_slot)
    spans += [(start, start + footprint.frame), tuple(start + at for at in footprint.window)]
    return start, footprint


def assert_apart(spans):
    assert all(one[1] <= other[0] for one, other in pairwise(sorted(spans)))


def rounds(frame_symbols=913, reply_symbols=129, work_s=0.0, hiccups=(), slots=False, air=AIR):
    """The starts of 400 rounds, and the air that each takes."""
    scheduler, starts, spans = Scheduler(air, air.turnaround), [0], []
    scheduler.observe(Feedback(0, work_s, None))
    for number in range(400):
        if slots and number % 32 == 31:
            send(scheduler, spans, 385, 916, is_slot=True)
        earliest = starts[-1] + 7777 * (number in hiccups)
        start, footprint = send(scheduler, spans, frame_symbols, reply_symbols, earliest)
        starts.append(start)
    assert_apart(spans)
    return np.array(starts[1:]), footprint.length


sizes = st.tuples(st.integers(400, 12_000), st.integers(1, 3000), st.integers(0, 50_000))


@given(st.lists(sizes, max_size=60), st.floats(0.001, 0.2))
def test_nothing_ever_overlaps_or_starts_too_soon(wishes, turnaround_s):
    scheduler, spans, start = Scheduler(AIR, turnaround_s), [], 0
    for frame_symbols, reply_symbols, pause in wishes:
        earliest = start + pause
        start, _ = send(scheduler, spans, frame_symbols, reply_symbols, earliest)
        assert start >= earliest
        assert scheduler.turnaround_symbols >= round(turnaround_s * AIR.symbol_rate)
    assert_apart(spans)


@given(st.integers(400, 35_000), st.integers(1, 7000), st.sampled_from([AIR, QUICK]))
def test_equal_rounds_of_any_size_use_two_thirds_of_the_air(frame_symbols, reply_symbols, air):
    starts, length = rounds(frame_symbols, reply_symbols, air=air)
    assert 399 * length / np.ptp(starts) > 0.666


@pytest.mark.parametrize("symbols", [(913, 129), (4689, 129), (16_401, 129), (913, 6435)])
def test_slots_leave_most_of_the_air_to_rounds(symbols):
    starts, length = rounds(*symbols, slots=True)
    assert 399 * length / np.ptp(starts) > 0.7


@pytest.mark.parametrize("symbols", [(913, 6435), (6001, 129)])
def test_rounds_that_outlast_their_turnaround_still_overlap(symbols):
    """One after the other, these would use 60 and 55 % of the air."""
    starts, length = rounds(*symbols, air=QUICK)
    assert 399 * length / np.ptp(starts) > 0.95


@pytest.mark.parametrize(("reply_symbols", "overlap"), [(129, True), (6435, False), (30_000, True)])
def test_a_turnaround_is_as_stated_where_a_longer_one_gains_little(reply_symbols, overlap):
    scheduler = Scheduler(QUICK, 0.04)
    scheduler.expect(913, reply_symbols, overlap)
    assert scheduler.turnaround_symbols == 5000


def test_a_window_that_opens_within_its_own_frame_is_waited_out():
    """A wide guard or a long pipeline can outlast a short turnaround."""
    assert Footprint(1000, (900, 1500)).period == 1500


def test_hiccups_cost_their_own_time_and_no_more():
    steady, late = rounds()[0], rounds(hiccups=range(20, 200, 7))[0]
    assert np.ptp(late[-100:]) == np.ptp(steady[-100:])
    assert 0 < late[-1] - steady[-1] < 26 * 7777


@pytest.mark.parametrize("work_s", [0.008, 0.011, 0.2])
def test_a_host_is_kept_neither_much_idler_nor_busier_than_four_fifths(work_s):
    starts, _ = rounds(work_s=work_s)
    assert 399 * work_s / (np.ptp(starts) / AIR.sample_rate) == pytest.approx(0.8, rel=0.03)


def closed_loop(work_s, hidden_s=lambda _: 0.0):
    """The times of 1,500 frames, and the margins of their ACKs.

    The node takes frames in turn. It reports `work_s` of each, but not the time that it has
    `hidden_s`, as when it waits for a core. Its report comes 0.1 s after the window.
    """
    scheduler, reports, free_s, rows = Scheduler(AIR, 0.15), deque(), 0.0, []
    for number in range(1500):
        start, footprint = send(scheduler, [], 913, 129)
        heard_s = (start + footprint.frame) / AIR.sample_rate
        free_s = max(free_s, heard_s) + work_s(number) + hidden_s(number)
        margin_s = heard_s + 0.1 - free_s
        reports.append((heard_s + 0.25, Feedback(start, work_s(number), margin_s)))
        while reports[0][0] < heard_s:
            scheduler.observe(reports.popleft()[1])
        rows.append((heard_s, margin_s))
    return np.array(rows).T


def test_a_host_that_is_slower_than_it_knows_is_given_its_time():
    times_s, margins_s = closed_loop(lambda _: 0.008, hidden_s=lambda _: 0.004)
    assert np.mean(margins_s > 0) > 0.9
    assert 0.012 < np.diff(times_s).mean() < 0.016


def test_a_freeze_is_won_back_in_seconds():
    times_s, margins_s = closed_loop(lambda _: 0.008, hidden_s=lambda n: 0.3 * (n == 300))
    thawed_s = times_s[300] + 0.3
    assert times_s[margins_s < 0].max() < thawed_s + 1
    spacings_s = np.diff(times_s[::20]) / 20
    assert spacings_s.max() > 1.2 * spacings_s[5]
    assert spacings_s[times_s[:-20:20] > thawed_s + 5] == pytest.approx(spacings_s[5], rel=0.05)


def test_hosts_that_take_no_time_cannot_move_any_start():
    """However late their ACKs are, and whenever that is reported. A seed relies on this."""
    late, _ = closed_loop(lambda _: 0.0, hidden_s=lambda _: 0.2)
    prompt, _ = closed_loop(lambda _: 0.0)
    assert late.tolist() == prompt.tolist()


@given(st.integers(1, 30), st.integers(1000, 8000), st.integers(1, 600))
def test_chunks_and_polls_are_woven_with_no_air_to_spare(polls, chunk_symbols, reply_symbols):
    scheduler, spans = Scheduler(QUICK, 0.04), []
    plan = ([(chunk_symbols, 0)] + [(500, reply_symbols)] * polls) * 12
    for place, (frame_symbols, reply) in enumerate(plan):
        scheduler.weave([symbols for symbols, _ in plan[place:]], reply, 0)
        footprint = scheduler.footprint(frame_symbols, reply)
        scheduler.book(start := scheduler.next_start(footprint, 0), footprint)
        spans += [(start, start + footprint.frame)]
        spans += [tuple(start + at for at in footprint.window)] * bool(reply)
        assert scheduler.turnaround_symbols >= 5000
    assert_apart(spans)
    assert sum(stop - begin for begin, stop in spans if begin < start) > 0.99 * start


def headrooms(margins_s):
    """After each of those reports, which come five rounds late."""
    scheduler, starts, after = Scheduler(AIR, 0.15), deque([0] * 5), []
    for margin_s in margins_s:
        starts.append(send(scheduler, [], 913, 129)[0])
        scheduler.observe(Feedback(starts.popleft(), 0.004, margin_s))
        after.append(scheduler.headroom)
    return after


@pytest.mark.parametrize("odd_s", [0.2, 0.001, -0.05, None])
@pytest.mark.parametrize("at", [0, 50])
def test_one_odd_report_does_not_set_the_pace(odd_s, at):
    """An ACK that was very early, only just in time, late, or not sent at all."""
    assert set(headrooms([0.02] * at + [odd_s] + [0.02] * 2000)) == {1.25}


def test_the_pace_comes_back_where_margins_have_become_smaller_for_good():
    after = headrooms([0.1] * 500 + [0.02] * 500)
    assert (max(after), after[-1]) == (4, 1.25)


def test_the_same_rounds_are_laid_anew_after_a_weave_or_a_change_of_delay():
    used, fresh = Scheduler(QUICK, 0.04), Scheduler(QUICK, 0.04)
    used.expect(6001, 129, overlapping=True)
    laid = used.grid, used.turnaround_symbols
    used.weave([500, 6001], 129, 0)
    used.expect(6001, 129, overlapping=True)
    assert (used.grid, used.turnaround_symbols) == laid
    for scheduler in (used, fresh):
        scheduler.delay_symbols = 300.0
        scheduler.expect(6001, 129, overlapping=True)
    assert (used.grid, used.turnaround_symbols) == (fresh.grid, fresh.turnaround_symbols) != laid


@given(st.lists(st.sampled_from([0.001, 0.002]) | st.floats(0, 0.1), min_size=1, max_size=100))
def test_a_host_is_given_the_median_of_its_last_32_rounds(works_s):
    pace = Pace(AIR)
    for work_s in works_s * 5:
        pace.observe(Feedback(0, work_s, None), last_start=0)
    assert pace.spacing() == AIR.samples(1.25 * np.median((works_s * 5)[-32:]))
