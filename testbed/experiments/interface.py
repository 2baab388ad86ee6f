"""What an experiment sees on a node and on the basestation. See docs/guides/own-protocol.md."""

from collections.abc import Iterable, Iterator, Mapping, Sequence, Set
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from testbed.arguments import raw_bytes, real, require_unmasked, scalar, vector, whole
from testbed.defaults import PATIENCE_S
from testbed.dsp.kernels import Samples, finite_single
from testbed.errors import InputError
from testbed.link.window import AckWindow

MAX_REPLY_SYMBOLS = 32_768
MAX_WAIT_S = 86_400


@dataclass(frozen=True, eq=False)
class Reply:
    """What a node's `answer` returns: its ACK, and after that any complex `symbols`.

    A symbol of 1 has the ACK's amplitude. With `ack=False` the symbols go alone. `report` is the
    node's own truth, which goes by the control plane and not over the air.

    >>> Reply(symbols=[1, 1j], report={"sent": 2}).symbols.tolist()
    [(1+0j), 1j]
    """

    symbols: ArrayLike | None = None
    ack: bool = True
    report: Any = None

    def __post_init__(self) -> None:
        if (ack := scalar(self.ack)) not in (True, False):
            raise InputError(f"ack is {ack!r}. Give True or False.")
        vars(self)["ack"] = bool(ack)  # Frozen, but still under construction.
        if self.symbols is None:
            return
        if type(values := self.symbols) is not np.ndarray or values.ndim != 1:
            if isinstance(values, Mapping | Set):
                raise InputError(f"symbols is a {type(values).__name__}. Give a list or array.")
            require_unmasked("symbols", values)
            values = np.atleast_1d(vector(values))
        if values.dtype.kind not in "biufc" or values.ndim != 1:
            raise InputError(
                f"symbols must be one row of numbers, not {values.dtype} of the shape "
                f"{values.shape}. Map bits or bytes to values such as -1 and 1."
            )
        vars(self)["symbols"], wrong = finite_single(values)
        if wrong is not None:
            raise InputError(f"symbol {wrong} is NaN or infinite. Mend it.")


@dataclass(frozen=True)
class Request:
    """One round of `air.rounds`: a frame to those `receivers`, by default all of them.

    Each may follow its ACK with `reply_symbols`. An empty list of receivers makes an announcement:
    every node's `answer` gets the frame, but no node is addressed and no air is kept for replies.

    >>> Request(b"ready?", reply_symbols=8, receivers=["alpha"])
    Request(payload=b'ready?', reply_symbols=8, receivers=('alpha',))
    """

    payload: bytes
    reply_symbols: int = 0
    receivers: Sequence[str] | None = None

    def __post_init__(self) -> None:
        own = vars(self)  # Frozen, but still under construction.
        own["payload"] = raw_bytes("a payload", self.payload)
        own["reply_symbols"] = count = whole("reply_symbols", self.reply_symbols)
        if not 0 <= count <= MAX_REPLY_SYMBOLS:
            raise InputError(f"reply_symbols is {count}. Use 0 to {MAX_REPLY_SYMBOLS}.")
        if (names := scalar(self.receivers)) is not None:
            listed = sorted(names) if isinstance(names, set | frozenset) else names
            own["receivers"] = (names,) if isinstance(names, str) else tuple(map(str, listed))
        if count and self.receivers == ():
            raise InputError("with no receivers, nobody could reply. Name some, or use air.call.")


class Call(Request):
    """That of `air.call`, which names nobody."""


def open_call(payload: bytes, reply_symbols: int) -> Request:
    """The request for those arguments. A call that asks for no symbols is an announcement."""
    call = Call(payload, reply_symbols)
    return call if call.reply_symbols else Request(call.payload, receivers=())


@dataclass(frozen=True, eq=False, init=False)
class HeardFrame:
    """What a node's `answer` is given. `identifier` counts from 1, or is 0 if nobody is named."""

    payload: bytes
    sequence: int
    identifier: int
    node: str
    reply_symbols: int
    snr_db: float
    rng: np.random.Generator

    def __init__(
        self,
        payload: bytes,
        sequence: int,
        identifier: int,
        node: str,
        reply_symbols: int,
        snr_db: float,
        rng: np.random.Generator,
    ) -> None:
        # A call makes one for each node, and a frozen class's usual __init__ is three times slower.
        own = self.__dict__
        own["payload"], own["sequence"], own["identifier"] = payload, sequence, identifier
        own["node"], own["reply_symbols"] = node, reply_symbols
        own["snr_db"], own["rng"] = snr_db, rng


@dataclass(frozen=True, eq=False)
class Node:
    """What a node's `setup` is given. Its `index` is its place among the lab's `count`, from 0."""

    name: str
    index: int
    count: int
    rng: np.random.Generator
    folder: Path


class Collision(Protocol):
    """What came back from one frame. All but `reports` comes from the samples alone."""

    sequence: int
    seconds: float
    """When the frame ended, on the clock of `Air.seconds`."""
    frame_s: float
    reply_s: float
    """The air that the frame took, and that was kept for its replies."""

    @property
    def acknowledged(self) -> list[str]:
        """By the trial's decoder."""

    @property
    def uncertain(self) -> list[str]:
        """Those that did not acknowledge, but cannot be called silent."""

    @property
    def gains(self) -> dict[str, complex]:
        """Each acknowledged node's: a symbol x of that node arrives as gain * x."""

    @property
    def symbols(self) -> Samples:
        """The (reply_symbols,) outputs of the matched filter, free of DC."""

    @property
    def antennas(self) -> Samples:
        """The (antennas, reply_symbols) outputs at each antenna. Row 0 is `symbols`."""

    @property
    def noise_power(self) -> float:
        """The noise in one symbol, at any antenna."""

    @property
    def window(self) -> AckWindow | None:
        """The samples, with ACKs and symbols. An announcement has none."""

    def reports(self) -> dict[str, Any]:
        """Wait for the nodes' reports, and give those that came, by name."""

    def record(self, **values: Any) -> None:
        """Store those with this round, so that they read back as they are now."""


@dataclass(frozen=True, eq=False)
class Sum:
    """What `air.sum` returns: the `values`, in which each of those `nodes` has all its numbers.

    `error_power` is the mean square error that one value is expected to have.
    """

    values: NDArray[Any]
    nodes: list[str]
    error_power: float


class Stream(Protocol):
    """As much of an air as a multicast needs."""

    receivers: list[str]

    @property
    def seconds(self) -> float:
        """On the radio's clock, from the trial's start to the end of the latest window or wait."""

    def rounds(self, payloads: Iterable[Request], /) -> Iterator[Collision]:
        """Send a frame for each, in order. Later ones are sent while earlier ones turn round."""


class Rounds(Stream, Protocol):
    """What each kind of air must do by itself."""

    def round(
        self, payload: bytes, reply_symbols: int = 0, receivers: Sequence[str] | None = None
    ) -> Collision:
        """Send one frame, and wait for its collision."""

    def rounds(
        self, payloads: Iterable[bytes | Request], reply_symbols: int = 0
    ) -> Iterator[Collision]:
        """The same for each, in order. Later ones are sent while earlier ones turn round."""

    def call(self, payload: bytes, reply_symbols: int) -> Collision:
        """Send a frame that names nobody. Any node may send symbols, and there is no verdict."""

    def wait(self, seconds: float) -> None:
        """Let that much pass on the radio's clock."""


class Air(Rounds, Protocol):
    """What an experiment's `run` is given. `patience_s` is how long a node's method may take."""

    rng: np.random.Generator

    def broadcast(self, message: bytes, patience_s: float = PATIENCE_S) -> list[str]:
        """Have each node's `receive` called with it. Returns those on which that has returned."""

    def sum(self, length: int, dtype: DTypeLike = float, patience_s: float = PATIENCE_S) -> Sum:
        """Have the air add up so many numbers from each node's `contribute()`."""


def checked_wait(seconds: object) -> float:
    """The argument of `air.wait`, or an InputError."""
    if not 0 <= (found := real("seconds", seconds)) <= MAX_WAIT_S:
        raise InputError(f"air.wait was given {found} seconds. Use 0 to {MAX_WAIT_S:,}.")
    return found


def checked_dtype(dtype: Any) -> np.dtype[Any]:
    """That of `air.sum`, or an InputError."""
    with suppress(TypeError):
        if (kind := np.dtype(dtype)).kind in "fc":
            found: np.dtype[Any] = kind
            return found
    raise InputError(f"dtype is {dtype!r}, but the air's sum is not exact. Use float or complex.")


class Experiment(Protocol):
    """Both sides of a protocol. Each node and the basestation make their own, once a trial."""

    def answer(self, frame: HeardFrame) -> object:
        """On a node: a Reply, or None to stay silent. Ours may give a Reason for that."""

    def run(self, air: Air) -> Any:
        """On the basestation. What it returns is the trial's outcome."""
