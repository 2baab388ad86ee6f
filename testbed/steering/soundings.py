"""Soundings: rounds in which one node replies alone, so that its fixed delay can be measured."""

from collections.abc import Iterator, Sequence

from testbed.config.lab import BASESTATION
from testbed.link.frame import Frame, Receiver
from testbed.rounds.lab import Crew, Lab, Transceiver
from testbed.rounds.live import LiveRound
from testbed.steering.calibration import SOUNDER, Calibration, Sounding
from testbed.steering.frames import FrameMaker

_INTERVAL_S = 0.5
_SLIP_REPORT_S = 0.7
"""Until the next marker has shown a slip, and a round has brought word of it."""


class Soundings:
    """Decides whom of `names` to sound, and gives what is heard to `calibration`."""

    def __init__(
        self,
        lab: Lab,
        transceiver: Transceiver,
        crew: Crew,
        names: Sequence[str],
        frames: FrameMaker,
        calibration: Calibration,
    ) -> None:
        self._lab = lab
        self._transceiver = transceiver
        self._crew = crew
        self._names = names
        self._frames = frames
        self._calibration = calibration
        self._in_flight: list[tuple[str, LiveRound]] = []
        self._failures = dict.fromkeys(names, 0)
        self._heard: dict[str, tuple[Sounding, int]] = {}
        """Each node's last sounding, and the index at which it ended."""
        self._distrusted: set[str] = set()
        self._due_at = 0

    def uncalibrated(self) -> list[str]:
        """The nodes whose delay is not known yet."""
        advances = self._calibration.advances
        if len(advances) >= len(self._names):  # Which spares a crowd's calls the search.
            return []
        return [name for name in self._names if name not in advances]

    def wanted(self) -> list[str]:
        """The nodes that need a sounding, and are online to answer it."""
        needy = [*self.uncalibrated(), *sorted(self._distrusted)]
        return (
            [name for name, session in self._crew.sessions(needy).items() if session]
            if needy
            else []
        )

    def next_due(self) -> str | None:
        """During a trial, one at a time is sounded: the one that has failed least."""
        if self._in_flight or self._transceiver.now < self._due_at:
            return None
        return min(self.wanted(), key=self._failures.__getitem__, default=None)

    def forgive(self) -> None:
        """Forget who has failed to answer."""
        self._failures = dict.fromkeys(self._failures, 0)

    def distrust(self, radio: str) -> None:
        """That radio reports a slip. A sounding just before it may be wrong, and is made again."""
        recently = self._transceiver.now - self._lab.config.air.samples(_SLIP_REPORT_S)
        for name, (_, ended_at) in self._heard.items():
            if ended_at > recently and radio in (name, BASESTATION):
                self._distrusted.add(name)

    def repeat(self, names: Sequence[str]) -> None:
        """Those nodes are no longer heard where their soundings put them."""
        self._distrusted.update(names)

    def send(self, name: str, level_db: int) -> LiveRound:
        """Ask that node to reply."""
        receiver = Receiver(self._lab.addresses[name], level_db=level_db)
        live = LiveRound(self._frames.next(SOUNDER.book, [receiver], upkeep=True))
        self._transceiver.send(live, self._calibration.guard_symbols)
        self._in_flight.append((name, live))
        self._due_at = self._transceiver.now + self._lab.config.air.samples(_INTERVAL_S)
        return live

    def collect(self) -> Iterator[tuple[str, Frame, Sounding]]:
        """Measure those whose windows are over, and yield the ones that were answered."""
        transceiver, scheduler = self._transceiver, self._transceiver.scheduler
        while self._in_flight and transceiver.is_over(self._in_flight[0][1]):
            name, live = self._in_flight.pop(0)
            sounding = self._calibration.measure(name, transceiver.window(live))
            if sounding is None:
                self._failures[name] += 1
                continue
            self._heard[name] = sounding, live.capture.stop
            self._distrusted.discard(name)
            scheduler.delay_symbols = max(0.0, *self._calibration.advances.values())
            yield name, live.frame, sounding

    def notes(self, needs_db: float) -> list[str]:
        """What the user should know about the links, if frames need that SNR."""
        complaints = (each.complaint(name, needs_db) for name, (each, _) in self._heard.items())
        return [complaint for complaint in complaints if complaint] + [
            f"{name} did not answer calibration, so it was kept silent. Run `testbed doctor`."
            for name in self.uncalibrated()
        ]
