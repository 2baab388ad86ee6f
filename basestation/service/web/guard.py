"""Who may talk to the service, and how much they may send."""

from dataclasses import dataclass
from urllib.parse import urlsplit

from fastapi import Response
from starlette.datastructures import Headers, MutableHeaders
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from basestation.models import OWNER
from basestation.service.stored.users import Users
from basestation.service.web.errors import error_response
from basestation.service.web.public import PublicUrl
from testbed.config.address import is_loopback
from testbed.errors import TestbedError

MAX_BODY_BYTES = 128 << 10
WRONG_TOKEN = "that token is not right, or has been removed. Ask the lab's owner for one."
CHALLENGE = {"WWW-Authenticate": "Bearer"}
_NO_TOKEN = "send 'Authorization: Bearer' with your token, or give it as TESTBED_TOKEN."
_PRIVATE = "/api/"


@dataclass(frozen=True)
class Access:
    """With a `token`, the API needs it. A `public` address is a reverse proxy's.

    A service that is `local` answers only to loopback names and that address. That stops a web
    page which has pointed its own name at 127.0.0.1. No header of a proxy's is believed.
    """

    token: str | None
    local: bool
    public: PublicUrl | None

    def allows_host(self, host: str) -> bool:
        """Whether to answer a request with that Host header."""
        is_public = self.public is not None and self.public.is_host(host)
        return not self.local or is_public or is_loopback(_hostname(host))

    def allows_origin(self, origin: str, host: str) -> bool:
        """Whether a page from there is the service's own."""
        if self.public and origin.lower() == self.public.origin:
            return True
        if self.public and self.public.is_host(host):
            return False  # The same name under another scheme or port is another site.
        return origin.partition("://")[2].lower() == host.lower()


class Guard:
    """Refuses a request that `access` does not allow, or whose body is over its route's limit."""

    def __init__(
        self, app: ASGIApp, access: Access, users: Users, body_limits: dict[str, int]
    ) -> None:
        self._app = app
        self._access = access
        self._users = users
        self._body_limits = body_limits

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        route = scope["path"].removeprefix(scope.get("root_path", ""))
        limit = self._body_limits.get(route, MAX_BODY_BYTES)
        too_large = error_response(413, f"the body is over the limit of {limit} bytes. Send less.")
        headers = Headers(scope=scope)
        refusal = self._refusal(headers)
        if not refusal and route.startswith(_PRIVATE):
            refusal = self._identify(scope, headers.get("authorization", ""))
        if refusal:
            return await refusal(scope, receive, send)
        if int(headers.get("content-length", 0)) > limit:
            return await too_large(scope, receive, send)
        body, more = bytearray(), True
        while more:
            message = await receive()
            if message["type"] == "http.disconnect":
                return None
            body += message.get("body", b"")
            more = message.get("more_body", False)
            if len(body) > limit:
                return await too_large(scope, receive, send)
        # `curl -d` calls its JSON a form.
        MutableHeaders(scope=scope)["content-type"] = "application/json"
        unread = [{"type": "http.request", "body": bytes(body)}]

        async def replay() -> Message:
            return unread.pop() if unread else await receive()

        return await self._app(scope, replay, send)

    def _refusal(self, headers: Headers) -> Response | None:
        host = headers.get("host", "")
        if not self._access.allows_host(host):
            message = "this service is local. Call it as localhost, or at its --public-url."
            return error_response(403, message, "Host")
        origin = headers.get("origin")
        if origin is not None and not self._access.allows_origin(origin, host):
            message = (
                "pages from another origin may not use this service. Use its own console, and "
                "behind a proxy give its address as --public-url."
            )
            return error_response(403, message, "Origin")
        return None

    def _identify(self, scope: Scope, authorization: str) -> Response | None:
        """Put the request's `user` into the scope, or refuse it."""
        scheme, _, given = authorization.partition(" ")
        token = given.strip() if scheme.lower() == "bearer" else None
        try:
            user = self._users.owner_of(token, self._access.token) if token else None
        except TestbedError as error:
            return error_response(503, str(error))
        if not token and self._access.token is None:
            user = OWNER
        scope["user"] = user
        # A private lab has always ignored a stray token. Until it has users, its first routes do.
        if user or (self._access.token is None and not self._users.were_ever_added):
            return None
        return error_response(401, WRONG_TOKEN if token else _NO_TOKEN, "Authorization", CHALLENGE)


def _hostname(host: str) -> str:
    try:
        return urlsplit(f"//{host}").hostname or ""
    except ValueError:
        return ""
