"""What users can call: flags, routes, the fields of every JSON body, and the Python interface.

Run as a script in a release's checkout, it prints that release's surface.json.
"""

import inspect
import json

import typer
from fastapi import FastAPI

import testbed.codes
from basestation.cli import app
from basestation.client import Client, ServiceError, local_lab
from basestation.service.web.routes import router


def commands(group=None, prefix=""):
    """Each by its whole name, such as `trials list`."""
    for name, command in (group or typer.main.get_command(app)).commands.items():
        if hasattr(command, "commands"):
            yield from commands(command, f"{name} ")
        else:
            yield prefix + name, command


def flags():
    for name, command in commands():
        for parameter in command.params:
            for word in (*parameter.opts, *parameter.secondary_opts):
                yield f"testbed {name} {word}"


def api():
    web = FastAPI()
    web.include_router(router)
    described = web.openapi()
    for path, methods in described["paths"].items():
        for method, route in methods.items():
            yield f"{method.upper()} {path}"
            for parameter in route.get("parameters", ()):
                yield f"{method.upper()} {path} {parameter['in']} {parameter['name']}"
    for name, schema in described["components"]["schemas"].items():
        yield from (f"{name}.{field}" for field in schema.get("properties", ()))


def client():
    """Each method with its first parameters, however many, since a later release may add more."""
    for name, method in inspect.getmembers(Client, inspect.isfunction):
        if name == "__init__" or not name.startswith("_"):
            parameters = list(inspect.signature(method).parameters)
            for count in range(len(parameters)):
                yield f"Client.{name}({', '.join(parameters[: count + 1])})"


def described(name, thing):
    """Its name, and each parameter by name and, if it may be given so, by position."""
    yield name
    if inspect.isclass(thing) and issubclass(thing, BaseException):
        thing = thing.__init__
    if not callable(thing):
        return
    for position, parameter in enumerate(inspect.signature(thing).parameters.values()):
        yield f"{name}({parameter.name})"
        if parameter.kind == parameter.POSITIONAL_OR_KEYWORD:
            yield f"{name}({position}: {parameter.name})"
        if parameter.default is not parameter.empty:
            yield f"{name}({parameter.name}=...)"


def library():
    public = {f"testbed.{name}": getattr(testbed, name) for name in testbed.__all__}
    public["testbed.codes.codebook"] = testbed.codes.codebook
    public |= {f"client.{thing.__name__}": thing for thing in (Client, ServiceError, local_lab)}
    for name, thing in public.items():
        yield from described(name, thing)
        members = {*dir(thing), *getattr(thing, "__dataclass_fields__", ())}
        for member in members - set(dir(Exception)) if inspect.isclass(thing) else ():
            if not member.startswith("_"):
                yield from described(f"{name}.{member}", getattr(thing, member, None))


def surface():
    return sorted({*flags(), *api(), *client(), *library()})


if __name__ == "__main__":
    print(json.dumps(surface(), indent=0))
