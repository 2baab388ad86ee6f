"""What all routes are given."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any

from fastapi import Depends, HTTPException, Query, Request, Response

from basestation.models import ENDED, OWNER, Trial, TrialBrief
from basestation.service.radio.served_lab import ServedLab
from basestation.service.stored import leases
from basestation.service.stored.folder import DataFolder
from basestation.service.stored.history import History
from basestation.service.stored.store import Store
from basestation.service.web.guard import CHALLENGE, WRONG_TOKEN
from testbed.errors import InputError, suggest

PREFIX = "/api/v1"
MAX_PAGE = 1000


@dataclass(frozen=True)
class Service:
    """What the routes work on. `stopping` tells long requests to end."""

    store: Store
    lab: ServedLab
    stopping: Callable[[], bool]

    @property
    def folder(self) -> DataFolder:
        """The data folder."""
        return self.lab.admission.settings.folder

    def history(self, user: str = OWNER) -> History:
        """As that user may act on it."""
        return History(self.store, self.folder, user)

    def problem(self) -> str | None:
        """Why no trial could run now. Nodes that have yet to be deployed are no fault."""
        status = self.lab.status
        failed = next((node for node in status.nodes if node.error), None)
        if failed and not status.problem and not any(node.online for node in status.nodes):
            return f"no node is online. {failed.name}: {failed.error}"
        return self.store.problem() or status.problem

    def with_delay(self, trial: Trial) -> Trial:
        """Say what holds it up, if anything does. That is not stored."""
        if trial.state not in ENDED and (problem := self.lab.status.problem):
            trial.notes.insert(0, f"This trial is held up, since {problem}")
        if trial.state == "queued" and (lease := leases.current(self.store)).bars(trial.user):
            trial.notes.insert(0, f"This trial waits, since {lease.in_words()}.")
        return trial


async def _service(request: Request) -> Service:
    service: Service = request.app.state.service
    return service


async def _user(request: Request) -> str:
    if not request.scope["user"]:
        raise HTTPException(401, WRONG_TOKEN, CHALLENGE)
    return str(request.scope["user"])


async def _anyone(request: Request) -> str:
    return str(request.scope["user"] or OWNER)


Served = Annotated[Service, Depends(_service)]
User = Annotated[str, Depends(_user)]
Anyone = Annotated[str, Depends(_anyone)]
"""For the routes of release 0.2.0, where the guard may have let a stray token pass."""


def _brief(trial_id: str, service: Served) -> TrialBrief:
    return service.history().brief(trial_id)


Found = Annotated[TrialBrief, Depends(_brief)]
Offset = Annotated[int, Query(ge=0, le=2**53)]
Limit = Annotated[int, Query(ge=1, le=100 * MAX_PAGE, description=f"At most {MAX_PAGE} come back.")]


async def known_parameters(request: Request) -> None:
    """A filter that is misspelt, or that does not exist, must not pass for one that was applied."""
    if not request.query_params:
        return
    route = request.scope["route"]
    described = request.app.openapi()["paths"][route.path_format][request.method.lower()]
    known = [each["name"] for each in described.get("parameters", ()) if each["in"] == "query"]
    for name in request.query_params:
        if name not in known:
            remedy = suggest(name, known) if known else "Leave it out."
            remedy += " A trial's options go in the body." * ("requestBody" in described)
            raise InputError(f"this route has no parameter '{name}'. {remedy}", name)
        if len(request.query_params.getlist(name)) > 1:
            raise InputError(f"the parameter '{name}' is given twice. Give it once.", name)


def stream(media_type: str) -> dict[str, Any]:
    """The description of a route that answers with that type."""
    return {"response_class": Response, "responses": {200: {"content": {media_type: {}}}}}


def download(name: str) -> dict[str, str]:
    """The header that has a browser save the answer under that name."""
    return {"Content-Disposition": f'attachment; filename="{name}"'}
