"""What the `radio` sections of all drivers have in common."""

from typing import Annotated, ClassVar

from pydantic import model_validator
from typing_extensions import Self

from testbed.config.air import MIN_SAMPLE_RATE_HZ, AirConfig
from testbed.config.radio.budget import PLUTO, Budget
from testbed.config.radio.gains import GainRanges, Range, pluto_ranges
from testbed.config.section import KeyProblem, Section
from testbed.config.units import DECIBELS, quantity

DEFAULT_RX_GAIN_DB = 30.0
SETUP_SCRIPT = "scripts/setup-host"

Gain = Annotated[float, quantity(DECIBELS, -100, 100)]


class RadioSettings(Section):
    """Gains are in the driver's own scale."""

    is_real: ClassVar[bool] = True
    turnaround_s: ClassVar[float]
    """The turnaround that this kind of radio needs on an ordinary host."""
    coherent_turnaround_s: ClassVar[float]
    """A shorter one, across which phase holds better. It is enough for one round at a time."""
    sample_rate_hz: ClassVar[float] = 1e6
    """The air's rate that its link carries with room to spare, over ordinary USB 2."""
    ppm_range: ClassVar[float]
    """The vendor's clock tolerance, which a simulation of this radio draws from."""
    requirements: ClassVar[tuple[str, ...]] = ()
    """What pip must install for this driver on a node's host."""
    lead_s: ClassVar[float] = 0.05
    """A frame goes to the radio this long before it must, so that a pause does no harm."""
    horizon_s: ClassVar[float] = 0.06
    """And up to this much earlier again, so that decoding leaves no hole in the air."""
    slot_s: ClassVar[float] = 0.0
    """The quiet slot that it needs to find its timing. A third of that serves to check it."""

    driver: str
    """`sim`, `pluto` or `uhd`."""
    tx_gain_db: Gain | None = None
    """It must be stated for a board: -89.75 to 0 on a Pluto, and from 0 up on a USRP."""
    max_tx_gain_db: Gain | None = None
    """The most that power control or a request may use. By default, `tx_gain_db`."""
    rx_gain_db: Gain | None = None
    """By default 30. Automatic gain control is never used."""

    @property
    def stated_tx_db(self) -> float:
        """The TX gain. Only a simulated radio may leave it out."""
        return self.tx_gain_db or 0.0

    @property
    def stated_rx_db(self) -> float:
        """The RX gain."""
        return DEFAULT_RX_GAIN_DB if self.rx_gain_db is None else self.rx_gain_db

    def rx_db_within(self, range_db: Range) -> float:
        """The RX gain on a board with that range. Only the default is moved into it."""
        if self.rx_gain_db is not None:
            return self.rx_gain_db
        least_db, most_db = range_db
        return min(max(DEFAULT_RX_GAIN_DB, least_db), most_db)

    def expected_ranges(self, air: AirConfig) -> GainRanges:
        """The gains of the board that these settings suggest. An open board reports its own."""
        return pluto_ranges(air.frequency)

    @property
    def budget(self) -> Budget:
        """The power and noise of the board that these settings suggest."""
        return PLUTO

    def budget_of(self, model: str) -> Budget:  # noqa: ARG002
        """The same, once the board has said which model it is."""
        return self.budget

    @property
    def headroom_db(self) -> float:
        """How far above the stated gain power control may go."""
        if self.max_tx_gain_db is None:
            return 0.0
        return self.max_tx_gain_db - self.stated_tx_db

    @property
    def spur_remedy(self) -> str | None:
        """What to try if a steady tone in the band may be the board's own."""
        return None

    @property
    def address(self) -> str:
        """Where its host finds the board, in one spelling for all that mean the same."""
        return self.describe()

    @property
    def addresses(self) -> set[str]:
        """All of them, for a board that has several."""
        return {self.address}

    @property
    def serial_number(self) -> str | None:
        """The board's, if it is stated."""
        return None

    def describe(self) -> str:
        """A few words that tell this radio from the others on its host."""
        return self.driver

    def check(self, air: AirConfig) -> None:  # noqa: ARG002
        """Raise KeyProblem unless the real radio may be opened with these settings."""
        if self.tx_gain_db is None:
            message = "must be stated before a real radio may transmit. Add it, starting low."
            raise KeyProblem(message, "tx_gain_db")

    def lowest_rate_hz(self, air: AirConfig) -> float:  # noqa: ARG002
        """The air's rate that loads this radio's link least."""
        return MIN_SAMPLE_RATE_HZ

    def link_warning(self, air: AirConfig) -> str | None:  # noqa: ARG002
        """Why an ordinary link may not carry these settings, and what to change."""
        return None

    def basestation_air(self, air: AirConfig) -> AirConfig:
        """What its buffers are sized for as the basestation's radio, which has no ACK to hurry."""
        return air

    def deeper_queue(self, air: AirConfig, queue_s: float) -> str:
        """How to make its streams last through a stall of that length."""
        raise NotImplementedError

    def loses_phase(self, air: AirConfig) -> str | None:  # noqa: ARG002
        """Why its carrier phase does not carry over from burst to burst, if it does not."""
        return None

    def aimed_at(self, address: str) -> Self:
        """These settings for an emulated board at that address."""
        raise NotImplementedError

    def _check_gains(self, tx_range_db: Range, rx_range_db: Range) -> None:
        """The ranges span all of a driver's boards and bands. Opening a board checks its own."""
        ranges = {
            "tx_gain_db": tx_range_db,
            "max_tx_gain_db": tx_range_db,
            "rx_gain_db": rx_range_db,
        }
        for key, (low, high) in ranges.items():
            if (gain_db := getattr(self, key)) is not None and not low <= gain_db <= high:
                scale = f"{self.driver}'s scale of {low:g} to {high:g} dB"
                raise KeyProblem(f"{gain_db:g} is off {scale}. Choose a gain on it.", key)

    @model_validator(mode="after")
    def _limit_is_no_lower(self) -> Self:
        if self.headroom_db < 0 and (self.tx_gain_db is not None or not self.is_real):
            raise KeyProblem("is below tx_gain_db. Raise it, or lower that.", "max_tx_gain_db")
        return self
