"""Read a YAML file into a model, with errors that name the file and the line."""

import logging
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from testbed.config.section import KeyProblem, plain_key
from testbed.errors import InputError

log = logging.getLogger(__name__)

_REMEDIES = {
    "missing": "is missing. Add it.",
    "bool_parsing": "is neither true nor false. Write one of those.",
    "string_type": "must be one piece of text. Put it in quotes.",
    "model_type": "must hold 'key: value' lines. Check the indentation and the colons.",
    "tuple_type": "must be a list. Write it as [a, b].",
}
_REMEDIES["dict_type"] = _REMEDIES["model_attributes_type"] = _REMEDIES["model_type"]

Model = TypeVar("Model", bound=BaseModel)


def load(
    path: Path,
    model: type[Model],
    context: dict[str, Any] | None = None,
    remarks: Callable[[Model], Iterable[tuple[tuple[str, ...], str]]] = lambda _: (),
    edit: Callable[[Any], Any] = lambda data: data,
) -> Model:
    """Read and validate the file, or raise an InputError about its first mistake.

    `remarks` gives the keys of each setting to warn of, and what to say. `edit` may change what
    was read before it is checked.
    """
    from testbed.config.yaml_file import YamlFile  # A node has no PyYAML.

    document = YamlFile(path)
    if not document.data:
        raise InputError(f"{path}:1: the file is empty. Put settings in it, or name another.")
    try:
        loaded = model.model_validate(edit(document.data), context=context)
    except ValidationError as invalid:
        raise document.error_at(*first_problem(invalid)) from None
    for keys, line in document.blanks.items():
        if not isinstance(default := _setting(loaded, keys), BaseModel | dict | tuple):
            taken = "it is not set" if default is None else f"{default} is used"
            log.warning(
                "%s:%d: %s is empty, so %s. Give a value, or remove the line.",
                *(path, line, ".".join(keys), taken),
            )
    for keys, remark in remarks(loaded):
        log.warning("%s", document.error_at(list(keys), remark))
    return loaded


def _setting(value: Any, keys: tuple[str, ...]) -> Any:
    for key in keys:
        if isinstance(value, dict):
            value = {plain_key(name): item for name, item in value.items()}.get(key)
        else:
            value = (
                value[int(key)]
                if isinstance(value, tuple) and key.isdigit()
                else getattr(value, key, None)
            )
    return value


def first_problem(invalid: ValidationError) -> tuple[list[str], str]:
    """The keys that lead to a model's first mistake, and a message with its remedy."""
    error = invalid.errors()[0]
    cause = error.get("ctx", {}).get("error")
    keys = (*error["loc"], *(cause.keys if isinstance(cause, KeyProblem) else ()))
    fallback = f"{error['msg'].replace('Input should be', 'must be')}. Change it."
    return [str(key) for key in keys], str(cause) if cause else _REMEDIES.get(
        error["type"], fallback
    )
