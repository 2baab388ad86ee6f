"""A whole sweep: check it, find what its folder lacks, choose where that runs, and run it."""

import math
import secrets
import statistics
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, closing
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from basestation.sweep import acks, folder, pools, trial_report
from basestation.sweep.grid import Sweep
from basestation.sweep.journal import PROGRESS, Journal
from basestation.sweep.runner import run_sweep, unfinished
from basestation.sweep.site import Site
from basestation.sweep.study import Result, Study
from basestation.sweep.trials import TrialStudy
from basestation.sweep.worker import Brief
from testbed.errors import InputError
from testbed.plugins import identity, imports
from testbed.rounds.plan import software_versions
from testbed.runtime.host import refuse_windows
from testbed.runtime.process import usable_cores

_TIMING_S = 10.0
"""The most that a dry run spends on each of the trials that it times."""


@dataclass(frozen=True)
class Conditions:
    """How a sweep is run. None of this changes a number."""

    out: Path
    say: Callable[[str], None]
    scheduler: str | None = None
    workers: int | None = None
    retry: bool = False


class Forecast(NamedTuple):
    """Jobs, and the seconds that the missing ones will take. If `is_more`, that is too few."""

    total: int
    missing: int
    seconds: float | None
    is_more: bool = False


class Conductor:
    """Raises InputError, before anything is written or run, if the site cannot do that sweep."""

    def __init__(self, sweep: Sweep, site: Site, conditions: Conditions) -> None:
        self._site, self._how = site, conditions
        if conditions.scheduler and site.lends_radios:
            raise InputError(
                "boards cannot be swept on a cluster. Drop --scheduler, or add --simulate."
            )
        self.study: Study
        if sweep.is_of_acks:
            self.study = study = acks.AckStudy(sweep, site, conditions.say)
            self._sweep, is_whole = study.sweep, acks.runs_trials(study.sweep)
        else:
            trial_report.x_of(sweep)
            self.study, self._sweep = TrialStudy(sweep, site), sweep
            is_whole = sweep.full_trials or site.lends_radios
        if is_whole and not (site.service or conditions.scheduler):
            refuse_windows("a sweep on whole labs or boards", "Or use the fast lab, or --url.")
        self._folders = [Path.cwd(), site.folder, *(each.root for each in imports.loaded())]

    def run(self, counting: Callable[[int], AbstractContextManager[Callable[[], None]]]) -> Journal:
        """Measure what is missing. `counting` is given how many jobs that is, and counts them."""
        how = self._how
        with self._pool(self._sweep.timeout) as pool:
            journal, stale, why = self._journal(pool)
            if stale:
                aside = folder.set_aside(stale)
                how.say(f"Measuring afresh, because {why}. The old results are in {aside}.")
            folder.write_settings(how.out, self._sweep, self._site)
            with closing(journal):
                journal.open()
                if missing := sum(self._missing(journal).values()):
                    with counting(missing) as on_job:
                        run_sweep(self.study, journal, pool, self._folders, on_job)
        return journal

    def forecast(self) -> Forecast:
        """Nothing is written. With no times on record, a simulated sweep times up to three jobs."""
        with self._pool(min(self._sweep.timeout, _TIMING_S)) as pool:
            journal, stale, why = self._journal(pool)
            if stale:
                self._how.say(f"It would measure afresh, because {why}.")
            missing = self._missing(journal)
            timed = {key: [*each.values()] for key, each in (stale or journal).results.items()}
            timed = {key: each for key, each in timed.items() if any(r.seconds for r in each)}
            is_more = False
            if missing and not timed and not self._site.lends_radios:
                timed = dict(self._timed(pool))
                is_more = any(each[0].limit_s for each in timed.values())
        total = len({point.key for point in self.study.points}) * self.study.most
        count = sum(missing.values())
        if not (timed and missing):
            return Forecast(total, count, None if missing else 0.0)
        each_s = {key: statistics.fmean(r.seconds for r in each) for key, each in timed.items()}
        usual_s = statistics.fmean(each_s.values())
        work_s = sum(jobs * each_s.get(key, usual_s) for key, jobs in missing.items())
        return Forecast(total, count, work_s / min(pool.workers, count), is_more)

    def _timed(self, pool: pools.Pool) -> Iterator[tuple[str, list[Result]]]:
        """The first, middle and last points."""
        points = self.study.points
        for point in (points[n] for n in sorted({0, len(points) // 2, len(points) - 1})):
            yield point.key, [pool.submit(self.study.job(point, 0)).result().result]

    def _missing(self, journal: Journal) -> dict[str, int]:
        waiting = unfinished(self.study, journal)
        return {each.point.key: sum(1 for _ in each.numbers) for each in waiting}

    def _journal(self, pool: pools.Pool) -> tuple[Journal, Journal | None, str | None]:
        """This sweep's, with the folder's results. If those are stale, their journal, and why."""
        site, out = self._site, self._how.out
        context = {"radios": site.radios} | site.settings.model_dump()
        if not site.lends_radios:
            context |= {"radios": "simulated", "lab": None, "versions": software_versions()}
        journal = Journal.new(out, self._sweep, self.study.points, context)
        folder.require_free(out, self._sweep)
        if not (out / PROGRESS).exists():
            return journal, None, None
        found = Journal.read(out)
        if why := found.why_stale(journal, self._folders, pool.look):
            return journal, found, why
        journal.files, journal.begun_at = found.files, found.begun_at
        for key, results in found.results.items():
            journal.results[key] = {n: each for n, each in results.items() if self._stands(each)}
        return journal, None, None

    def _stands(self, result: Result) -> bool:
        """A failure is a result too, unless it is to be tried again or may now take longer."""
        has_more_time = self._sweep.timeout > (result.limit_s or math.inf)
        return result.state == "done" or not (self._how.retry or has_more_time)

    def _pool(self, limit_s: float) -> AbstractContextManager[pools.Pool]:
        site, how = self._site, self._how
        if site.service:
            return pools.service_pool(site, limit_s)
        brief = Brief(
            token=secrets.token_hex(8),
            code=identity.whole_code(),
            users_code=imports.loaded(),
            working_folder=Path.cwd(),
            afresh=not self._sweep.is_of_acks,
            limit_s=limit_s,
            mode=site.mode,
            keys=site.keys if site.lends_radios else None,
        )
        if how.scheduler:
            return pools.dask_pool(brief, how.scheduler, how.say)
        return pools.local_pool(brief, 1 if site.lends_radios else how.workers or usable_cores())
