"""Have the generators that users' code takes for granted follow a trial's seed."""

import hashlib
import random
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any

import numpy as np


def named_rng(seed: int, name: str) -> np.random.Generator:
    """A generator that depends on the seed and the name alone. Other names' are independent."""
    return np.random.default_rng([seed, *hashlib.sha256(name.encode()).digest()[:8]])


def seed_for_files(seed: int, radio: str) -> None:
    """Seed the global generators before the user's files run, as those may draw a model."""
    _seed_globals(named_rng(seed, f"{radio},files"))


def seed_for_trial(seed: int, radio: str) -> None:
    """Seed the global generators after the files ran, lest a file's seed make all nodes alike."""
    _seed_globals(named_rng(seed, f"{radio},"))


@contextmanager
def borrowed() -> Iterator[None]:
    """Put the global generators back as they were, after a trial in the caller's process."""
    pythons, numpys, torch = random.getstate(), np.random.get_state(False), sys.modules.get("torch")  # noqa: NPY002
    with ExitStack() as stack:
        if torch:
            in_use = range(torch.cuda.device_count()) if torch.cuda.is_initialized() else ()
            stack.enter_context(torch.random.fork_rng(list(in_use)))
        stack.callback(random.setstate, pythons)
        stack.callback(np.random.set_state, numpys)
        stack.callback(_TORCH.stand_down)
        yield


def _seed_globals(rng: np.random.Generator) -> None:
    words: Any = rng.integers(2**32, size=4)
    np.random.seed(words)  # noqa: NPY002
    random.seed(words.tobytes())
    _TORCH.seed(int(rng.integers(2**63)))


class _Torch:
    """Seeds PyTorch now, or as soon as it is imported. Importing it here would take seconds."""

    def seed(self, number: int) -> None:
        self._number = number
        if torch := sys.modules.get("torch"):
            torch.manual_seed(number)
        elif self not in sys.meta_path:
            sys.meta_path.insert(0, self)

    def stand_down(self) -> None:
        if self in sys.meta_path:
            sys.meta_path.remove(self)

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        spec = PathFinder.find_spec(name) if name == "torch" else None
        if spec and spec.loader:
            execute = spec.loader.exec_module

            def execute_and_seed(torch: ModuleType) -> None:
                execute(torch)
                torch.manual_seed(self._number)

            vars(spec.loader)["exec_module"] = execute_and_seed
        return spec


_TORCH = _Torch()
