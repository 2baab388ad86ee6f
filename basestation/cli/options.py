"""The options that several commands share, and their way into a request."""

import re
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, get_args

from typer import Option

from testbed.errors import InputError, suggest
from testbed.prose import harmless
from testbed.runtime.files import new_file_in

if TYPE_CHECKING:
    from pydantic import BaseModel

    from testbed.config.lab import LabConfig, Mode
    from testbed.config.units import Unit

DEFAULT_DATA = Path("testbed-data")
_HAS_IMPORTS = re.compile(rb"^[^#\n]*imports\W*:", re.MULTILINE | re.IGNORECASE)

Config = Annotated[
    Path | None,
    Option("-c", "--config", help="The lab. Default: ./hardware.yaml, else a simulated one."),
]
Imports = Annotated[
    list[str] | None,
    Option("--import", metavar="FILE", help="Load Python that registers codes and the like."),
]
ImportsOfLab = Annotated[
    Path | None, Option("-c", "--config", help="For its imports. Default: ./hardware.yaml.")
]
Json = Annotated[bool, Option("--json", help="Print JSON alone on standard output.")]
Lines = Annotated[bool, Option("--json", help="The output is JSON Lines with or without this.")]
Simulate = Annotated[bool, Option("--simulate", help="Run any lab on simulated radios.")]
Emulate = Annotated[bool, Option("--emulate", help="Run the real drivers on emulated boards.")]
RealTime = Annotated[
    bool, Option("--real-time", help="With --emulate: boards on the wall clock, that do not wait.")
]
Data = Annotated[Path, Option(help="The service's folder: its trials, and the nodes' keys.")]
Url = Annotated[
    str | None,
    Option(
        "--url",
        metavar="URL",
        envvar="TESTBED_URL",
        help="Go through that service, with TESTBED_TOKEN.",
    ),
]
Code = Annotated[str, Option(help="One of: {codes}.")]
FrameCode = Annotated[
    str | None,
    Option(help="plain, or for weak links coded or robust. Default: the lab's air.frame_code."),
]
AckSymbols = Annotated[int | None, Option(help="Least ACK length. Default: max(128, 4N).")]


def load(
    path: Path | None,
    simulate: bool = False,
    emulate: bool = False,
    real_time: bool = False,
    imports: list[str] | None = None,
    coherent: bool = False,
) -> "tuple[LabConfig, Mode]":
    """Read the lab that the options name, and load its imports and theirs."""
    from testbed.config.lab import Mode
    from testbed.config.loading import find_imports
    from testbed.plugins import imports as users_code

    mode = Mode.of(simulate, emulate, real_time)
    lab = read_lab(path, mode, coherent)
    for each in find_imports(lab, path, imports or ()):
        users_code.run(each)
    return lab, mode


def read_lab(path: Path | None, mode: "Mode", coherent: bool = False) -> "LabConfig":
    """The lab alone. None of its imports is run."""
    from testbed.config.lab import PACKAGED_LAB
    from testbed.config.loading import find_lab, load_lab

    if find_lab(path) == PACKAGED_LAB:
        _mention_a_misnamed_lab()
    return load_lab(path, mode, coherent)


def _mention_a_misnamed_lab() -> None:
    """As editors and Windows save it: hardware.yml, Hardware.yaml or hardware.yaml.txt."""
    for near in Path().glob("[hH]ardware.*"):
        if near.name.lower().removesuffix(".txt") in ("hardware.yaml", "hardware.yml"):
            say(f"This is the built-in lab. To use {near}, rename it to hardware.yaml, or add -c.")


def load_code(imports: list[str] | None, lab: Path | None = None) -> None:
    """For a command that needs no lab: load those files, and those that the lab imports, if any."""
    from testbed.plugins import imports as users_code

    here = Path("hardware.yaml")
    # A lab with no imports is not even checked, so a mistake in it stops no such command.
    if lab or (here.is_file() and _HAS_IMPORTS.search(here.read_bytes().replace(b"\0", b""))):
        load(lab, simulate=True)
    for name in imports or ():
        users_code.load(name)


def quantity(flag: str, text: str, unit: "Unit", low: float, high: float) -> float:
    """A flag's number, which may be typed with its unit."""
    from testbed.config import units

    try:
        return units.read(text, unit, low, high)
    except ValueError as error:
        raise InputError(f"{flag}: {error}") from None


def given(flags: dict[str, Any], model: "type[BaseModel]") -> dict[str, Any]:
    """Those of a command's flags that are fields of the model. None means the default."""
    return {name: flags[name] for name in model.model_fields if flags.get(name) is not None}


def refuse_own_lab(config: Path | None, imports: list[str] | None) -> None:
    """For a command that goes through a service, which never takes a lab or code from a client."""
    if config:
        raise InputError("the service has its own lab. Leave out -c, or --url and TESTBED_URL.")
    if imports:
        say(
            "--import is not sent: the service runs its own files, and not yours. List a new one "
            "under `imports` in its hardware.yaml. After any change, run `testbed reload`."
        )


def one_of(flag: str, typed: str | None, literal: Any) -> Any:
    """A flag's word, which must be one of that Literal's."""
    word = typed and typed.strip().casefold()
    if word is None or word in get_args(literal):
        return word
    raise InputError(f"{flag} cannot be '{typed}'. {suggest(word, get_args(literal))}")


def checked_label(typed: str | None) -> str | None:
    """As it is stored."""
    from basestation.models import one_line

    try:
        return one_line(typed)
    except ValueError as error:
        raise InputError(f"a label {error}") from None


def say(text: str) -> None:
    """Print on standard error, which leaves standard output to the result."""
    print(harmless(text), file=sys.stderr)


def make_folder(folder: Path, flag: str) -> None:
    """Create an output folder before any work is done for it."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with new_file_in(folder):
            pass
    except OSError as error:
        message = f"{flag} cannot write in {folder}: {error.strerror}. Name another folder."
        raise InputError(message) from None
