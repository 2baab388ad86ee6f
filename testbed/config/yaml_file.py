"""A YAML file's data, and the line of each key.

Every scalar is handed over as text. YAML's own guesses would turn the node `no` into False and
the serial number `3164E52` into a float.
"""

import re
from pathlib import Path
from typing import Any

import yaml

from testbed.config.section import plain_key
from testbed.config.text import decode_text
from testbed.errors import InputError

MAX_FILE_BYTES = 1_000_000
_MAX_VALUES = 100_000
_MAX_DEPTH = 16
_CURLY_QUOTES = "\u201c\u201d\u2018\u2019\u201e"


class YamlFile:
    """Raises InputError for a file that cannot be read."""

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
