"""The address at which a reverse proxy shows the service, and the path prefix that comes of it."""

import re
from dataclasses import dataclass
from urllib.parse import urlsplit

from starlette.datastructures import MutableHeaders
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from testbed.config.address import is_wildcard, plain_host, split_address
from testbed.errors import InputError

_MAX_LENGTH = 500
_DEFAULT_PORTS = {"http": 80, "https": 443}
_URL = re.compile(r"(?P<scheme>https?)://(?P<place>[^/@]+)(?P<path>/.*)?", re.IGNORECASE)
_SEGMENT = re.compile(r"(?!\.\.?$)[\w.~@-]+", re.ASCII)
_OWN_SEGMENTS = ("api", "console", "docs", "healthz", "openapi.json", "static-offline-docs")
"""Under such a prefix, a path that has lost it could not be told from one that has not."""


@dataclass(frozen=True)
class PublicUrl:
    """`prefix` is empty, or begins with a slash and does not end with one."""

    scheme: str
    hostname: str
    port: int
    prefix: str

    @staticmethod
    def parse(text: str) -> "PublicUrl":
        """Read the value of --public-url."""
        try:
            return _parse(text.strip())
        except ValueError as error:
            raise InputError(
                f"--public-url: {error} Give the console's address as a browser shows it, "
                "such as https://lab.example.org/testbed/."
            ) from None

    @property
    def origin(self) -> str:
        """As a browser writes it in the Origin header (RFC 6454, section 6.2)."""
        port = "" if self.port == _DEFAULT_PORTS[self.scheme] else f":{self.port}"
        return f"{self.scheme}://{self._host}{port}"

    def is_host(self, header: str) -> bool:
        """Whether that Host header names it. nginx's `$host` leaves any port out."""
        return header.lower() in (self._host, f"{self._host}:{self.port}")

    def __str__(self) -> str:
        return f"{self.origin}{self.prefix}/"

    @property
    def _host(self) -> str:
        return f"[{self.hostname}]" if ":" in self.hostname else self.hostname


def _parse(text: str) -> PublicUrl:
    if len(text) > _MAX_LENGTH:
        raise ValueError(f"it is over {_MAX_LENGTH} characters long.")
    if not (match := _URL.fullmatch(text)):
        raise ValueError("it must begin with http:// or https:// and a host, with no user name.")
    try:
        _, host, port = split_address(match["place"])
    except ValueError:
        raise ValueError(f"{match['place']!r} is not a host, or a host and a port.") from None
    if is_wildcard(host):
        raise ValueError(f"no browser can call {host}.")
    prefix = (match["path"] or "").rstrip("/")
    segments = prefix.split("/")[1:]
    if not all(map(_SEGMENT.fullmatch, segments)):
        raise ValueError("each part of its path must be a name of letters, digits and - _ . ~ @.")
    if segments and segments[0] in _OWN_SEGMENTS:
        raise ValueError(f"its path cannot begin with /{segments[0]}, which the service uses.")
    scheme = match["scheme"].lower()
    return PublicUrl(scheme, plain_host(host), port or _DEFAULT_PORTS[scheme], prefix)


class UnderPrefix:
    """Serve each path with the prefix and without it, since some proxies take it off.

    The app always sees it, as the ASGI `root_path`, and so puts it in the links that it makes.
    """

    def __init__(self, app: ASGIApp, prefix: str) -> None:
        self._app = app
        self._prefix = prefix

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        path, prefix = scope["path"], self._prefix
        if not f"{path}/".startswith(f"{prefix}/"):
            path = prefix + path

        async def send_with_bare_location(message: Message) -> None:
            """A redirect would name the scheme and host that the proxy called, not the user."""
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                if location := headers.get("location"):
                    headers["location"] = urlsplit(location)._replace(scheme="", netloc="").geturl()
            await send(message)

        inner = {**scope, "path": path, "root_path": prefix}
        return await self._app(inner, receive, send_with_bare_location)
