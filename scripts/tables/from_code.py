"""Reference tables, from the code's own names, defaults, limits and descriptions."""

import ast
import inspect
import types
import typing
from collections import defaultdict
from functools import partial
from itertools import pairwise

from fastapi import FastAPI

import testbed
from basestation import models
from basestation.client import Client
from basestation.service.web.routes import PREFIX, router
from scripts.benchmarks.report import markdown
from testbed.config import air, lab, sim
from testbed.config.radio import common, pluto, uhd
from testbed.config.units import PLAIN
from testbed.control.reasons import Reason
from tests.support.surface import commands as all_commands

_SECTIONS = {
    name: value for m in (air, lab, sim, common, pluto, uhd) for name, value in vars(m).items()
}
_LOADED = {"codes": "those built in or imported", "experiments": "see `--help`"}
_LOADED["decoders"] = _LOADED["codes"]


def _summary(text):
    """A docstring's first paragraph, on one line."""
    return " ".join((text or "").partition("\n\n")[0].split())


def commands():
    rows = []
    for name, command in all_commands():
        arguments = [each for each in command.params if each.param_type_name == "argument"]
        words = [name, *((each.metavar or each.name).upper() for each in arguments)]
        rows.append([f"`testbed {' '.join(words)}`", _summary(command.help)])
    return markdown(["Command", "What it does"], rows)


def flags(*names):
    """Those of the commands that begin with these words. A flag that several share stands once."""
    users, chosen = defaultdict(list), [c for c in all_commands() if c[0].split()[0] in names]
    for name, command in chosen:
        for flag in (each for each in command.params if each.param_type_name == "option"):
            words = ", ".join(f"`{word}`" for word in (*flag.opts, *flag.secondary_opts))
            default = "" if flag.default is None or flag.default is False else flag.default
            default = "on" if default is True else str(default)
            users[words, default, (flag.help or "").format(**_LOADED)].append(name)
    rows = [
        [*flag, "all" if len(of) == len(chosen) else ", ".join(of)] for flag, of in users.items()
    ]
    columns = 3 + (len(chosen) > 1)
    return markdown(["Flag", "Default", "Meaning", "Of"][:columns], [r[:columns] for r in rows])


def _metadata(annotation):
    """The annotation, and all that is nested in it."""
    yield annotation
    if typing.get_origin(annotation) in (typing.Annotated, typing.Union, types.UnionType):
        for inner in typing.get_args(annotation):
            yield from _metadata(inner)


def settings(name, first=None, stop=None):
    """The keys of a section of hardware.yaml, or those from `first` up to `stop`."""
    section = _SECTIONS[name]
    (definition,) = ast.parse(inspect.getsource(section)).body
    meanings = {
        one.target.id: _summary(other.value.value)
        for one, other in pairwise(definition.body)
        if isinstance(one, ast.AnnAssign) and isinstance(other, ast.Expr)
    }
    keys, rows = [key for key in meanings if key in section.model_fields], []
    for key in keys[first and keys.index(first) : stop and keys.index(stop)]:
        field, show, allowed = section.model_fields[key], str, ""
        for piece in (*field.metadata, *_metadata(field.annotation)):
            if isinstance(reader := getattr(piece, "func", None), partial):
                show = reader.keywords.get("unit", PLAIN).show
                allowed = f"{show(reader.keywords['low'])} to {show(reader.keywords['high'])}"
            elif typing.get_origin(piece) is typing.Literal:
                allowed = ", ".join(f"`{word}`" for word in typing.get_args(piece))
        is_empty = field.is_required() or field.default in (None, "", ())
        default = "false" if field.default is False else "" if is_empty else show(field.default)
        rows.append([f"`{key}`", default, allowed, meanings[key]])
    return markdown(["Key", "Default", "Range", "Meaning"], rows)


def routes():
    app = FastAPI()
    app.include_router(router)
    rows = []
    for path, methods in app.openapi()["paths"].items():
        for method, route in methods.items():
            query = [f"`{p['name']}`" for p in route.get("parameters", ()) if p["in"] == "query"]
            name = f"`{method.upper()} {path.removeprefix(PREFIX).replace('trial_id', 'id')}`"
            rows.append([name, ", ".join(query), _summary(route["description"])])
    return markdown(["Route", "Parameters", "What it does"], rows)


def _own_fields(name):
    model = getattr(models, name)
    return {key: field for key, field in model.model_fields.items() if key in model.__annotations__}


def options(*names):
    """A request's fields."""
    rows = []
    for name in names:
        for key, field in _own_fields(name).items():
            limits = [
                getattr(m, end) for m in field.metadata for end in ("ge", "le") if hasattr(m, end)
            ]
            is_empty = field.is_required() or field.default in (None, [], {})
            default = "" if is_empty else str(field.default).lower()
            span = " to ".join(f"{limit:,}" for limit in limits)
            rows.append([f"`{key}`", default, span, field.description or ""])
    return markdown(["Field", "Default", "Range", "Meaning"], rows)


def fields(*names):
    """Those of a result that need explaining."""
    owned = [item for name in names for item in _own_fields(name).items()]
    return markdown(
        ["Field", "Meaning"], [[f"`{k}`", f.description] for k, f in owned if f.description]
    )


def reasons():
    rows = [
        [f"`{each}`", each.advice[0].upper() + each.advice[1:], "Yes" if each.stays_exact else "No"]
        for each in Reason
    ]
    return markdown(["Reason", "What happened, and what to do", "Still exact"], rows)


def library():
    names = [name for name in testbed.__all__ if name != "__version__"]
    rows = [[f"`{name}`", _summary(inspect.getdoc(getattr(testbed, name)))] for name in names]
    return markdown(["Name", "What it is"], rows)


def client():
    rows = []
    for name, method in vars(Client).items():
        if not name.startswith("_"):
            taken = list(inspect.signature(method).parameters.values())[1:]
            bare = (str(each.replace(annotation=each.empty, default=each.empty)) for each in taken)
            rows.append([f"`{name}({', '.join(bare)})`", _summary(inspect.getdoc(method))])
    return markdown(["Method", "What it does"], rows)


MAKERS = {
    maker.__name__: maker
    for maker in (commands, flags, settings, routes, options, fields, reasons, library, client)
}
