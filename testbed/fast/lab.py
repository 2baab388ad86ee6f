"""The fast lab as a trial sees it. Its clock is that of a simulated radio, to the sample."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from testbed.config.abilities import Abilities
from testbed.config.lab import BASESTATION, LabConfig, Mode
from testbed.config.radio.sim import SimSettings, simulated
from testbed.fast.limits import require_modelled
from testbed.fast.medium import FastMedium
from testbed.fast.nodes import FastCrew, Nodes
from testbed.fast.reception import Modelled
from testbed.link.window import GUARD_SYMBOLS, AckWindow
from testbed.models.results import Fault
from testbed.radio.duty import DutyCycle
from testbed.radio.sim import block_samples
from testbed.rounds.lab import QUIET_SYMBOLS
from testbed.rounds.live import LiveRound, Span
from testbed.rounds.plan import Plan
from testbed.rounds.scheduler import Scheduler


class FastLab:
    """`testbed.rounds.lab.Lab`, for any lab's file. Nodes write received files under `inbox`.

    Raises InputError for a lab that it does not model.
    """

    def __init__(self, config: LabConfig, coherent: bool, inbox: Path | None = None) -> None:
        require_modelled(config, coherent)
        self.config, self._inbox = config, inbox
        self.abilities = Abilities.of(config, Mode.SIMULATE)
        self.addresses = {name: address for address, name in enumerate(config.nodes, 1)}
        self.settings = {BASESTATION: simulated(config.basestation.radio)}
        for names, node in config.alike():
            self.settings |= dict.fromkeys(names, simulated(node.radio))

    def is_waiting_for_a_board(self) -> bool:
        return False

    def transceiver(
        self, plan: Plan, scheduler: Scheduler, check: Callable[[], None], /
    ) -> "FastTransceiver":
        nodes = Nodes(self.config, plan, FastMedium(self.config, plan.seed), self._inbox)
        return FastTransceiver(self.config, nodes, scheduler, check)

    def crew(
        self,
        _plan: Plan,
        transceiver: object,
        hand_on: Callable[[LiveRound], None],
        pass_time: Callable[[], None],
        /,
    ) -> FastCrew:
        assert isinstance(transceiver, FastTransceiver)
        return FastCrew(self.config, transceiver.nodes, hand_on, transceiver, pass_time)


class FastTransceiver:
    """`testbed.rounds.lab.Transceiver`. Time passes in blocks, so that rounds take the same air."""

    def __init__(
        self, config: LabConfig, nodes: Nodes, scheduler: Scheduler, check: Callable[[], None]
    ) -> None:
        self.nodes, self.scheduler, self.check = nodes, scheduler, check
        self._air = air = config.air
        self._lead = air.samples(config.impairments(BASESTATION).latency)
        self._frame_lead = air.samples(config.impairments(BASESTATION).frame_lead)
        self._block, self._horizon = (
            block_samples(air, self._lead, config.impairments(BASESTATION).max_block),
            air.samples(SimSettings.horizon_s),
        )
        self._duty = DutyCycle(air, air.max_duty_cycle) if air.max_duty_cycle else None
        self.now = self._began = 0

    def begin(self) -> None:
        self.step()
        self.wait(self.now + QUIET_SYMBOLS * self._air.samples_per_symbol)
        self._began = self.now

    def seconds(self, index: int | None = None) -> float:
        index = self.now + self._lead if index is None else index
        return (index - self._began) / self._air.sample_rate

    def earliest(self) -> int:
        return self.now + self._lead + self._frame_lead

    def send(self, live: LiveRound, guard_symbols: int = GUARD_SYMBOLS) -> LiveRound:
        scheduler, duty = self.scheduler, self._duty
        self.check()
        live.frame = replace(live.frame, turnaround_symbols=scheduler.turnaround_symbols)
        footprint = scheduler.footprint(live.frame_symbols, live.answer_symbols, guard_symbols)
        while True:
            live.start = start = scheduler.next_start(footprint, earliest := self.earliest())
            if start - earliest <= self._horizon and (duty is None or duty.allows(start)):
                break
            self.step()
        scheduler.book(start, footprint)
        if duty:
            duty.charge(start, footprint.frame)
        opens, closes = footprint.window
        live.capture = Span(start + opens, start + closes)
        live.due = guard_symbols * self._air.samples_per_symbol
        live.reception = self.nodes.respond(live)
        return live

    def is_over(self, live: LiveRound) -> bool:
        return self.now >= live.capture.stop

    def receive(self, live: LiveRound) -> Modelled | None:
        self.wait(live.capture.stop)
        assert live.reception is None or isinstance(live.reception, Modelled)
        return live.reception

    def window(self, live: LiveRound) -> AckWindow:
        reception = self.receive(live)
        assert reception
        return reception.acks

    def take_faults(self) -> list[Fault]:
        return []

    def wait(self, index: int) -> None:
        if index > self.now:
            self.now = index + (self.now - index) % self._block

    def step(self) -> None:
        self.now += self._block
