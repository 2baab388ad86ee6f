"""The `collision` SigMF extension: ACK windows in a recording. See docs/recordings.md."""

from pydantic import BaseModel, ConfigDict, Field

from testbed.phy.decode import DEFAULT_FALSE_ACK_PROBABILITY
from testbed.phy.pulse import ROLLOFF

EXTENSION_VERSION = "1.0.0"
MAX_WINDOW_SAMPLES = 1 << 23
_CORE_FIELDS = ("sample_start", "sample_count")


class Annotation(BaseModel):
    """The fields of one `ack` annotation."""

    model_config = ConfigDict(
        alias_generator=lambda name: f"{'core' if name in _CORE_FIELDS else 'collision'}:{name}",
        allow_inf_nan=False,
    )

    sample_start: int = Field(ge=0)
    sample_count: int = Field(gt=0, le=MAX_WINDOW_SAMPLES)
    code: str
    receivers: int
    ack_symbols: int
    cover: int = Field(ge=0, lt=2**64)
    first_symbol: float
    samples_per_symbol: float = Field(ge=1.5, le=256)
    rolloff: float = Field(ROLLOFF, ge=0.1, le=1)
    offset_hz: float = 0.0
    noise_power: float | None = Field(None, gt=0)
    fault: str | None = None
    sequence: int | None = None
    names: list[str] | None = None
    decoder: str = "joint"
    checked: bool = False
    false_ack_probability: float = DEFAULT_FALSE_ACK_PROBABILITY
