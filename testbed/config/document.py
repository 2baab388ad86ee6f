"""Read a YAML file into a model, with errors that name the file and the line.

Every scalar is handed over as text. YAML's own guesses would turn the node `no` into False and
the serial number `3164E52` into a float.
"""

import codecs
import logging
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, TypeVar

import yaml
from pydantic import BaseModel, ValidationError

from testbed.config.section import KeyProblem, plain_key
from testbed.errors import InputError

log = logging.getLogger(__name__)

MAX_FILE_BYTES = 1_000_000
_MAX_VALUES = 100_000
_MAX_DEPTH = 16
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CURLY_QUOTES = "\u201c\u201d\u2018\u2019\u201e"
_REMEDIES = {
    "missing": "is missing. Add it.",
    "bool_parsing": "is neither true nor false. Write one of those.",
    "string_type": "must be one piece of text. Put it in quotes.",
    "model_type": "must hold 'key: value' lines. Check the indentation and the colons.",
    "tuple_type": "must be a list. Write it as [a, b].",
}
_REMEDIES["dict_type"] = _REMEDIES["model_attributes_type"] = _REMEDIES["model_type"]

Model = TypeVar("Model", bound=BaseModel)


def decode_text(raw: bytes) -> str:
    """Decode a text file by its byte-order mark. Bytes that make no sense become U+FFFD."""
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if encoding is None and b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    return raw.decode(encoding or "utf-8", "replace").lstrip("\ufeff")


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
    document = _Document(path)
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


class _Document:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._lines: dict[tuple[str, ...], int] = {}
        self.blanks: dict[tuple[str, ...], int] = {}
        """The line of each key that has nothing after its colon."""
        self._values = 0
        text = self._read()
        try:
            root = yaml.compose(text, yaml.SafeLoader)
        except yaml.MarkedYAMLError as error:
            mark = error.problem_mark
            raise self._error(
                mark.line + 1 if mark else 1,
                f"this is not valid YAML ({error.problem}). Check indentation, brackets and "
                "quotes, and put a space after each colon.",
            ) from None
        except (yaml.YAMLError, RecursionError):
            raise self._error(1, "this is not a YAML text file. Save it as UTF-8 text.") from None
        self.data = None if root is None else self._convert(root, ())

    def error_at(self, keys: list[str], message: str) -> InputError:
        """On the line of the innermost of those keys that the file has."""
        found = tuple(map(plain_key, keys))
        while found and found not in self._lines:
            found = found[:-1]
        return self._error(self._lines.get(found, 1), f"{'.'.join(keys) or 'the file'}: {message}")

    def _error(self, line: int, message: str) -> InputError:
        return InputError(f"{self._path}:{line}: {message}")

    def _read(self) -> str:
        try:
            with self._path.open("rb") as file:
                raw = file.read(MAX_FILE_BYTES + 1)
        except OSError as error:
            message = f"cannot read {self._path}: {error.strerror}. Check the path."
            raise InputError(message) from None
        if len(raw) > MAX_FILE_BYTES:
            raise InputError(f"{self._path} is over the limit of 1 MB. Is it the right file?")
        text = re.sub(r"\r+\n?", "\n", decode_text(raw)).rstrip("\x1a\0")
        text = re.sub("[\u200b\ufeff]", "", re.sub("[\u00a0\u202f]", " ", text))
        lines = text.split("\n")
        for number, line in enumerate(lines, 1):
            if re.match(r" *\t\s*[^\s#]", line):
                raise self._error(number, "YAML does not allow tabs for indenting. Use spaces.")
        # A file pasted from a web page may still have its Markdown fence.
        return "\n".join("" if x.startswith("```") else x.replace("\t", " ") for x in lines)

    def _convert(self, node: yaml.Node, keys: tuple[str, ...]) -> Any:
        self._values += 1
        if self._values > _MAX_VALUES or len(keys) > _MAX_DEPTH:
            message = "this nests or repeats past any real use. Check anchors and aliases."
            raise self._error(node.start_mark.line + 1, message)
        if isinstance(node, yaml.MappingNode):
            return self._mapping(node, keys)
        if isinstance(node, yaml.SequenceNode):
            for index, item in enumerate(node.value):
                self._lines[(*keys, str(index))] = item.start_mark.line + 1
            return [self._convert(item, (*keys, str(i))) for i, item in enumerate(node.value)]
        return None if node.tag.endswith(":null") else self._text(node)

    def _mapping(self, node: yaml.MappingNode, keys: tuple[str, ...]) -> dict[str, Any]:
        inherited: dict[str, Any] = {}
        own: dict[str, Any] = {}
        seen: dict[str, int] = {}
        for key_node, value in node.value:
            key, line = self._text(key_node), key_node.start_mark.line + 1
            if key == "<<":
                merged = self._convert(value, (*keys, key))
                for source in merged if isinstance(merged, list) else [merged]:
                    if not isinstance(source, dict):
                        raise self._error(line, "'<<' merges mappings only. Point it at one.")
                    inherited = source | inherited
                continue
            if (plain := plain_key(key)) in seen:
                message = f"'{key}' is already on line {seen[plain]}. Rename or remove one."
                raise self._error(line, message)
            seen[plain] = self._lines[(*keys, plain)] = line
            own[key] = self._convert(value, (*keys, plain))
            if own[key] is None and not value.value:
                self.blanks[(*keys, plain)] = line
        return {key: value for key, value in inherited.items() if plain_key(key) not in seen} | own

    def _text(self, node: yaml.Node) -> str:
        line = node.start_mark.line + 1
        if not isinstance(node, yaml.ScalarNode):
            raise self._error(line, "a key must be plain text. Remove the brackets.")
        text = str(node.value).strip()
        if "\ufffd" in text:
            raise self._error(line, "this line is in an unknown encoding. Save the file as UTF-8.")
        if text and text[0] in _CURLY_QUOTES and not node.style:
            if len(text) < 2 or text[-1] not in _CURLY_QUOTES:
                raise self._error(line, 'this line has a curly quote. Use straight ones: ".')
            return text[1:-1]
        return text
