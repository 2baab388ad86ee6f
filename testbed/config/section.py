"""The base of every part of a settings file."""

import re
from typing import Any

from pydantic import BaseModel, ConfigDict, model_validator

from testbed.errors import suggest


class KeyProblem(ValueError):
    """A mistake at `keys`, which lead down from the section that found it."""

    def __init__(self, message: str, *keys: str | int) -> None:
        super().__init__(message)
        self.keys = keys


def plain_key(key: str) -> str:
    """A key in any letter case, with spaces or hyphens between its words, as we spell it."""
    return re.sub(r"[\s-]+", "_", key.strip()).casefold()


class Section(BaseModel):
    """Keys in any case. An unknown key is an error, and an empty value means the default."""

    model_config = ConfigDict(frozen=True, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _check_keys(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            return {} if data is None else data
        known = {field.alias or name for name, field in cls.model_fields.items()}
        for key in data:
            if plain_key(key) in known:
                continue
            if ":" in key:
                remedy = "Put a space after the colon."
            elif re.match(r"\d", key):
                remedy = (
                    "Inside { }, a comma ends the value: write decimals with a point, and "
                    "thousands with no mark."
                )
            else:
                remedy = suggest(plain_key(key), sorted(known))
            raise KeyProblem(f"is not a setting here. {remedy}", key)
        return {plain_key(key): value for key, value in data.items() if value is not None}
