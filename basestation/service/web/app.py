"""Put the web server together, and run it beside the radio's process."""

import errno
import socket
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import uvicorn
from fastapi import FastAPI, HTTPException, Response
from fastapi.responses import FileResponse
from fastapi.staticfiles import StaticFiles
from fastapi_offline import FastAPIOffline

from basestation.models import Health
from basestation.service.radio.served_lab import ServedLab
from basestation.service.radio.settings import Settings
from basestation.service.stored.store import Store
from basestation.service.stored.users import Users
from basestation.service.web import api_page, errors
from basestation.service.web.guard import Access, Guard
from basestation.service.web.public import PublicUrl, UnderPrefix
from basestation.service.web.routes import PREFIX, Served, Service, router
from testbed.config.address import is_loopback
from testbed.errors import InputError, TestbedError
from testbed.experiments.transfer import MAX_FILE_BYTES
from testbed.runtime.files import write_atomically
from testbed.version import __version__

_CONSOLE = Path(__file__).with_name("console")
_SEE_LAB = f"the lab cannot run trials now. With the token, {PREFIX}/lab says why."


class _AlwaysChecked(StaticFiles):
    """A browser asks whether each file has changed, so that it never mixes two releases' files."""

    def file_response(self, *arguments: Any, **options: Any) -> Response:
        response = super().file_response(*arguments, **options)
        response.headers["Cache-Control"] = "no-cache"
        return response


def create_app(access: Access, users: Users) -> FastAPI:
    """The whole site, once it has a `state.service`. It serves the API page's scripts itself."""
    app: FastAPI = FastAPIOffline(
        title="collision-testbed",
        version=__version__,
        redoc_url=None,
        swagger_ui_parameters={"validatorUrl": None},
    )
    app.include_router(router)
    errors.install(app)
    app.add_middleware(Guard, access, users, {f"{PREFIX}/sends": MAX_FILE_BYTES * 3 // 2})
    if access.public:
        app.add_middleware(UnderPrefix, access.public.prefix)  # The last one added runs first.

    app.mount("/console", _AlwaysChecked(directory=_CONSOLE), name="console")

    @app.get("/", include_in_schema=False)
    def console() -> FileResponse:
        policy = "default-src 'self'; img-src 'self' data:; frame-ancestors 'none'"
        headers = {"Content-Security-Policy": policy, "Cache-Control": "no-cache"}
        return FileResponse(_CONSOLE / "index.html", headers=headers)

    @app.get(
        "/healthz", responses={503: {"model": errors.ErrorBody}}, response_model_exclude_none=True
    )
    def health(service: Served) -> Health:
        """200 while a trial could run, and else 503."""
        status = service.lab.status
        if problem := service.problem():
            # This route needs no token, and the cause may hold a board's address or serial.
            raise HTTPException(503, _SEE_LAB if access.token else problem)
        return Health(status="ok", nodes_offline=sum(not n.online for n in status.nodes) or None)

    return app


def serve(
    settings: Settings,
    host: str,
    port: int,
    public: PublicUrl | None,
    announce: Callable[[str, str | None], None],
) -> None:
    """Serve until a stop signal.

    `announce` gets the URL and what keeps the lab from working, if anything, at each change.
    """
    folder = settings.folder
    with folder.lock("service", 0), _listen(host, port) as listener:
        is_private = is_loopback(host) and (public is None or is_loopback(public.hostname))
        token = None if is_private else folder.token()
        shown = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
        url = f"http://{f'[{shown}]' if ':' in shown else shown}:{listener.getsockname()[1]}"
        store = Store(folder.path)
        app = create_app(Access(token, is_loopback(host), public), Users(folder))
        server: uvicorn.Server = uvicorn.Server(
            uvicorn.Config(
                app,
                log_level="error",
                lifespan="off",
                timeout_graceful_shutdown=3,
            )
        )
        if token:
            print(f"Clients need the bearer token in {folder.token_file}", file=sys.stderr)
        stop = partial(setattr, server, "should_exit", True)
        describe = partial(api_page.describe, app)
        lab = ServedLab(settings, store, partial(announce, url), stop, describe)
        app.state.service = Service(store, lab, lambda: server.should_exit)
        try:
            write_atomically(folder.address_file, url.encode())
            with suppress(KeyboardInterrupt):
                server.run([listener])
        finally:
            lab.close()
            folder.address_file.unlink(missing_ok=True)
    if lab.error:
        raise lab.error


def _listen(host: str, port: int) -> socket.socket:
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        listener = socket.create_server((host, port), family=family)
    except (OSError, UnicodeError, TypeError) as error:
        if isinstance(error, OSError) and error.errno == errno.EADDRINUSE:
            message = f"port {port} is in use. Stop what listens there, or choose another --port."
            raise TestbedError(message) from None
        raise InputError(f"cannot listen on {host}:{port}: {error}. Check --host.") from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener
