"""Commands whose flags are made from a model, a request's or a sweep's: one for each field.

The models take longer to load than all the rest of `testbed --help`, so such a command gets its
flags only once it has been chosen.
"""

from collections.abc import Callable, Collection
from functools import cached_property, partial
from inspect import Parameter, Signature, signature
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option, Typer
from typer.main import get_command

from basestation.cli import options as o
from basestation.cli.helptext import Command
from testbed.errors import InputError

if TYPE_CHECKING:
    from pydantic.fields import FieldInfo

    from testbed.models.requests import Kind, RoundOptions

_TYPES = {"boolean": bool, "integer": int, "number": float, "object": list[str]}
"""By a field's type in JSON. Any other is typed as text, and left to the model to check."""
_METAVARS = {"array": "A,B", "object": "NAME=VALUE"}
_REGISTERED = {
    "code": " One of: {codes}.",
    "decoder": " One of: {decoders}.",
    "experiment": " Loaded: {experiments}.",
}
SWEEP_SPELLINGS = {
    "snr_db": ["--snr", "--snr-db"],
    "power_spread_db": ["--power-spread"],
    "tx_gain_db": ["--tx-gain"],
    "rounds": ["--rounds", "--frames"],
}
_REPEATED = {"vary": "NAME=VALUES", "set": "NAME=VALUE", "plot": "NAME"}
"""A sweep's flags that may be given several times."""


def _common(
    config: o.Config = None,
    save: Annotated[Path | None, Option(help="A folder for the ACK windows, as SigMF.")] = None,
    imports: o.Imports = None,
    simulate: o.Simulate = False,
    emulate: o.Emulate = False,
    real_time: o.RealTime = False,
    url: o.Url = None,
    data: o.Data = o.DEFAULT_DATA,
    json: o.Json = False,
) -> None:
    """The flags that say where any request runs, and where its results go."""


def add_request(
    app: Typer, function: Callable[..., None], kind: "Kind", without: Collection[str]
) -> None:
    """Add `function(model, /, its own flags, **flags)`. The fields in `without` get no flag."""
    _add_deferred(app, function, partial(_request_command, function, kind, without))


def add_sweep(app: Typer, function: Callable[..., None]) -> None:
    """Add `function(its own flags, **flags)`. Each of those is text for the model, or None."""
    _add_deferred(app, function, partial(_sweep_command, function))


def _add_deferred(app: Typer, function: Callable[..., None], make: Callable[[], Any]) -> None:
    class Deferred(Command):
        def __init__(self, *args: Any, **kwargs: Any) -> None:
            super().__init__(*args, **kwargs)
            del self.params

        @cached_property
        def whole(self) -> Any:
            return make()

        @cached_property
        def params(self) -> Any:  # type: ignore[override]
            return self.whole.params

        def invoke(self, ctx: Any) -> Any:
            return self.whole.invoke(ctx)

    app.command(function.__name__, cls=Deferred, help=function.__doc__)(lambda: None)


def _request_command(function: Callable[..., None], kind: "Kind", without: Collection[str]) -> Any:
    from testbed.models.requests import REQUESTS, RoundOptions

    model, common = REQUESTS[kind], signature(_common).parameters
    _, *own, _ = signature(function).parameters.values()
    fields = _fields(model)
    particular_first = sorted(fields, key=lambda name: name in RoundOptions.model_fields)
    made = [_flag(n, fields[n]) for n in particular_first if n not in (*without, *common)]
    return _command(partial(function, model), [*own, *made, *common.values()])


def _sweep_command(function: Callable[..., None]) -> Any:
    from basestation.sweep.grid import Sweep

    context, file, *own, _ = signature(function).parameters.values()
    made = [_sweep_flag(name, f) for name, f in Sweep.model_fields.items() if f.description]
    return _command(function, [context, file, *made, *own])


def _sweep_flag(name: str, field: "FieldInfo") -> Parameter:
    kind: Any = list[str] if name in _REPEATED else bool if field.default is False else str
    is_number = type(field.default) in (int, float)
    about = f"{field.description}{f' Default: {field.default:g}.' if is_number else ''}"
    usual = "NUMBER" if is_number else "VALUES" if field.default == () else "NAME"
    metavar = None if kind is bool else _REPEATED.get(name, usual)
    option = Option(*SWEEP_SPELLINGS.get(name, [spelt(name)]), help=about, metavar=metavar)
    default = False if kind is bool else None
    return Parameter(
        name, Parameter.POSITIONAL_OR_KEYWORD, default=default, annotation=Annotated[kind, option]
    )


def _command(function: Callable[..., None], parameters: list[Parameter]) -> Any:
    def call(**flags: Any) -> None:
        function(**flags)

    # Typer reads a command's flags from its function's signature.
    vars(call)["__signature__"] = Signature(parameters)
    alone = Typer(add_completion=False, rich_markup_mode=None)
    alone.command()(call)
    return get_command(alone)


def _fields(model: "type[RoundOptions]") -> dict[str, dict[str, Any]]:
    """Each field's JSON schema. One that may be None has the type of its other values."""
    fields = model.model_json_schema()["properties"]
    return {name: field | field.get("anyOf", [{}])[0] for name, field in fields.items()}


def _flag(name: str, field: dict[str, Any]) -> Parameter:
    form, default = field["type"], field["default"]
    about = field["description"] + _REGISTERED.get(name, "")
    if "enum" in field:
        about += f" One of: {', '.join(field['enum'])}."
    # A switch that is named here gets no --no-NAME.
    names = [spelt(name)] if default is False else []
    option = Option(*names, help=about, metavar=_METAVARS.get(form))
    return Parameter(
        name,
        Parameter.POSITIONAL_OR_KEYWORD,
        default=None if form in _METAVARS else default,
        annotation=Annotated[_TYPES.get(form, str), option],
    )


def request_of(model: "type[RoundOptions]", flags: dict[str, Any]) -> "RoundOptions":
    """The request that those flags describe. A mistake in a field is blamed on its flag."""
    from pydantic import ValidationError

    given, fields = o.given(flags, model), _fields(model)
    given["save"] = flags["save"] is not None
    for name, typed in given.items():
        if fields[name]["type"] == "array":
            given[name] = [item.strip() for item in typed.split(",") if item.strip()]
        elif fields[name]["type"] == "object":
            given[name] = settings_of(spelt(name), typed)
    try:
        return model.model_validate(given)
    except ValidationError as invalid:
        error = invalid.errors()[0]
        why = error["msg"].removeprefix("Value error, ").removesuffix(".")
        flag = spelt(str(error["loc"][0]))
        raise InputError(f"{flag} cannot be that: {why[0].lower()}{why[1:]}.") from None


def spelt(field_name: str) -> str:
    """That field's flag."""
    return "--" + field_name.replace("_", "-")


def settings_of(flag: str, words: list[str]) -> dict[str, str]:
    """The values stay text here, since only the experiment knows their types."""
    settings: dict[str, str] = {}
    for word in words:
        name, equals, value = word.partition("=")
        if not equals:
            raise InputError(f"{flag} {word} has no value. Write it as {flag} {word}=VALUE.")
        if (name := name.strip().replace("-", "_")) in settings:
            raise InputError(f"{flag} gives {name} twice. Remove one.")
        settings[name] = value.strip()
    return settings
