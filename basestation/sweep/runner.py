"""Hand jobs to a pool until every point has what it needs, and keep each result as it comes."""

import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass, field
from pathlib import Path

from basestation.sweep import data
from basestation.sweep.journal import Journal
from basestation.sweep.pools import Pool
from basestation.sweep.study import Course, Point, Study
from basestation.sweep.worker import Measured
from testbed.errors import TestbedError

_WAIT_S = 0.2


@dataclass(eq=False)
class Unfinished:
    """A point that lacks results, with the numbers of the jobs that are yet to be handed out."""

    point: Point
    course: Course
    numbers: Iterator[int]
    running: set[Future[Measured]] = field(default_factory=set)


def unfinished(study: Study, journal: Journal) -> list[Unfinished]:
    """Two points that run the very same trials count as one."""
    enough_errors = journal.sweep.errors if journal.sweep.is_of_acks else math.inf
    found = []
    for point in {point.key: point for point in study.points}.values():
        results = journal.results[point.key]
        if not (course := Course(results, study.most, enough_errors)).is_complete():
            found.append(Unfinished(point, course, _missing(study.most, frozenset(results))))
    return found


def _missing(most: int, done: frozenset[int]) -> Iterator[int]:
    return (number for number in range(most) if number not in done)


def run_sweep(
    study: Study, journal: Journal, pool: Pool, folders: Sequence[Path], on_job: Callable[[], None]
) -> None:
    """Points take turns, so that a bench's slow drift cannot pass for the effect of an axis.

    `on_job` is also called for each job that turns out not to be needed.
    """
    waiting = deque(unfinished(study, journal))
    running: dict[Future[Measured], tuple[Unfinished, int]] = {}
    while True:
        while waiting and len(running) < pool.slots:
            each = waiting.popleft()
            if (number := next(each.numbers, None)) is not None:
                each.running.add(future := pool.submit(study.job(each.point, number)))
                running[future] = each, number
                waiting.append(each)
        if not running:
            return
        # On Windows, Ctrl-C cannot interrupt a wait that has no limit.
        if not (done := wait(running, _WAIT_S, FIRST_COMPLETED).done):
            continue
        future = done.pop()
        (each, number), (result, read) = running.pop(future), future.result()
        each.running.remove(future)
        if result.state == "failed" and journal.sweep.is_of_acks:
            raise TestbedError(f"a trial failed: {result.notes[0]} Run the sweep again to resume.")
        journal.add(each.point.key, number, result, data.record(read, folders))
        on_job()
        if each.course.is_complete():
            for needless in each.running:
                needless.cancel()
                del running[needless]
            for _ in (*each.running, *each.numbers):
                on_job()
