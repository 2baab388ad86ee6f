"""The `collision` SigMF extension: ACK windows. See docs/reference/collision.sigmf-ext.md."""

from pydantic import BaseModel, ConfigDict, Field

from testbed import defaults
from testbed.dsp.pulse import ROLLOFF
from testbed.link.window import ROLLOFF_RANGE, SAMPLES_PER_SYMBOL_RANGE

EXTENSION_VERSION = "1.2.0"
TRANSCRIPT_FIELD = "collision:transcript"
"""In `global`, the id of the trial whose transcript goes with this recording."""
MAX_WINDOW_SAMPLES = 1 << 23
_CORE_FIELDS = ("sample_start", "sample_count")


class Annotation(BaseModel):
    """The fields of one `ack` annotation. A `call` has no code, no receivers and no ACK."""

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
    samples_per_symbol: float = Field(
        ge=SAMPLES_PER_SYMBOL_RANGE[0], le=SAMPLES_PER_SYMBOL_RANGE[1]
    )
    rolloff: float = Field(ROLLOFF, ge=ROLLOFF_RANGE[0], le=ROLLOFF_RANGE[1])
    offset_hz: float = 0.0
    noise_power: float | None = Field(None, gt=0)
    fault: str | None = None
    reply_symbols: int | None = Field(None, ge=0)
    first_reply_symbol: float | None = None
    sequence: int | None = None
    names: list[str] | None = None
    decoder: str = defaults.DECODER
    checked: bool = False
    false_ack_probability: float = defaults.FALSE_ACK_PROBABILITY
