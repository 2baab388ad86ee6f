"""The `requirements` of a lab: the packages that its nodes need."""

import re
from collections.abc import Iterator, Sequence
from typing import Annotated

from pydantic import AfterValidator, BeforeValidator

_FILE_ENDINGS = (".txt", ".whl", ".zip", ".tar.gz", ".toml")
_URL_WITH_LOGIN = re.compile(r"https?://[^/\s]*@|://[^/\s]*:[^/\s]*@", re.IGNORECASE)


def _one_package(text: str) -> str:
    from packaging.requirements import InvalidRequirement, Requirement  # A node has none.

    if _URL_WITH_LOGIN.search(text):
        raise ValueError(
            "has a login in its URL, which every trial would record. Put that in ~/.netrc on "
            "the nodes' hosts."
        )
    if text.startswith("-"):
        raise ValueError(
            f"{text!r} is an option of pip, and only packages go here. List each by its name, "
            "and set an index in pip's own settings on the hosts."
        )
    if text.startswith(tuple("<>=!~")):
        raise ValueError(
            f"{text!r} names no package. Inside [ ] a comma ends an item, so use quotes, as in "
            '"scipy>=1.11,<2".'
        )
    try:
        name = Requirement(text).name
    except InvalidRequirement:
        name = None
    if name is None or name.lower().endswith(_FILE_ENDINGS) or not text.isprintable():
        raise ValueError(
            f"{text!r} is not one package. List each by its name, as in [tqdm, scipy>=1.11], and "
            "give wheels of your own to `deploy --wheels`."
        )
    return text


Requirements = Annotated[
    tuple[Annotated[str, AfterValidator(_one_package)], ...],
    BeforeValidator(lambda written: [written] if isinstance(written, str) else written),
]


def unmet(requirements: Sequence[str]) -> Iterator[str]:
    """A phrase for each that this Python lacks. Extras and dependencies are not looked at."""
    from importlib import metadata

    from packaging.requirements import Requirement

    for text in requirements:
        wanted = Requirement(text)
        if wanted.marker and not wanted.marker.evaluate():
            continue
        try:
            version = metadata.version(wanted.name)
        except metadata.PackageNotFoundError:
            yield f"{text!r} is not installed"
            continue
        if not wanted.specifier.contains(version, prereleases=True):
            yield f"{text!r} is not met by version {version}"
