"""Start trials, and work with their history."""

import asyncio
import math
from dataclasses import dataclass
from typing import Annotated, Any

from fastapi import APIRouter, Depends, Header, Query, Request, Response
from fastapi.responses import StreamingResponse

from basestation.models import (
    ENDED,
    MAX_LABEL,
    ExportRequest,
    Kind,
    LabelRequest,
    Page,
    RelayRequest,
    RoundOptions,
    SendRequest,
    State,
    Trial,
    TrialBrief,
    TrialRequest,
)
from basestation.service.stored import rerun
from basestation.service.stored.history import require_own
from basestation.service.stored.store import Filter
from basestation.service.web import exports
from basestation.service.web.routes.common import (
    MAX_PAGE,
    PREFIX,
    Anyone,
    Found,
    Limit,
    Offset,
    Served,
    Service,
    User,
    download,
    stream,
)

_CANCEL_S = 10.0
_STARTS: dict[str, Any] = {"status_code": 202, "responses": {200: {"model": Trial}}}
_Text = Annotated[str | None, Query(max_length=MAX_LABEL, description="The whole of it.")]
_SEARCH = (
    "Words. Each may be any part, in any case, of the id, label, user, code, decoder and so on."
)
_OUTCOMES = "Add each trial's outcome, and one row for a trial that has no rounds."
router = APIRouter(prefix=PREFIX)


@dataclass
class Submission:
    """The parts of a POST that are the same for every kind of trial."""

    service: Served
    user: Anyone
    http: Request
    response: Response
    wait: Annotated[bool, Query(description="Answer with 200 once the trial has ended.")] = False
    idempotency_key: Annotated[
        str | None, Header(max_length=200, description="A repeat returns the first trial.")
    ] = None

    async def submit(self, request: RoundOptions, original: Trial | None = None) -> Trial:
        """Queue it."""
        trial = await _admitted(self.service, request)
        trial.user = self.user
        if original:
            trial.rerun_of, trial.notes = original.id, rerun.what_has_changed(original, trial)
        trial = await asyncio.to_thread(self._add, trial, request)
        root = self.http.scope.get("root_path", "")
        self.response.headers["Location"] = f"{root}{PREFIX}/trials/{trial.id}"
        if self.wait:
            trial = await _ended(self.service, trial.id, math.inf)
            self.response.status_code = 200 if trial.state in ENDED else 202
        return trial

    def _add(self, trial: Trial, request: RoundOptions) -> Trial:
        trial = self.service.store.add(trial, request.stored(), self.idempotency_key or None)
        return self.service.with_delay(trial)


Submitted = Annotated[Submission, Depends()]


async def _admitted(service: Service, request: RoundOptions) -> Trial:
    await asyncio.to_thread(service.lab.follow_edits)
    return await service.lab.admission.admit(request)


async def _ended(service: Service, trial_id: str, timeout_s: float) -> Trial:
    while timeout_s > 0 and not service.stopping():
        if (await asyncio.to_thread(service.history().brief, trial_id)).state in ENDED:
            break
        await asyncio.sleep(exports.POLL_S)
        timeout_s -= exports.POLL_S
    return await asyncio.to_thread(get_trial, trial_id, service)


@router.post("/trials", **_STARTS)
async def start_trial(submission: Submitted, request: TrialRequest | None = None) -> Trial:
    """Queue a trial. Every option may be left out."""
    return await submission.submit(request or TrialRequest())


@router.post("/sends", **_STARTS)
async def start_send(submission: Submitted, request: SendRequest) -> Trial:
    """Queue the reliable multicast of a file. It is a trial, and its `outcome` says who has it."""
    return await submission.submit(request)


@router.post("/relays", **_STARTS)
async def start_relay(submission: Submitted, request: RelayRequest | None = None) -> Trial:
    """Queue an XOR exchange between two nodes. It is a trial, and its `outcome` has the errors."""
    return await submission.submit(request or RelayRequest())


@router.post("/checks/trials")
async def check_trial(service: Served, _user: Anyone, request: TrialRequest) -> Trial:
    """The record that this trial would have, or the refusal. Nothing is queued."""
    return await _admitted(service, request)


@router.post("/checks/sends")
async def check_send(service: Served, _user: Anyone, request: SendRequest) -> Trial:
    """The same for a multicast. Any short file will do."""
    return await _admitted(service, request)


@router.post("/checks/relays")
async def check_relay(service: Served, _user: Anyone, request: RelayRequest) -> Trial:
    """The same for a relay."""
    return await _admitted(service, request)


@router.get("/trials")
def list_trials(
    service: Served,
    offset: Offset = 0,
    limit: Limit = 50,
    state: State | None = None,
    label: _Text = None,
    user: _Text = None,
    kind: Kind | None = None,
    newer_than: Annotated[str | None, Query(max_length=64, description="A trial's id.")] = None,
    search: Annotated[str | None, Query(max_length=MAX_LABEL, description=_SEARCH)] = None,
    ids: Annotated[str | None, Query(max_length=4000, description="With commas between.")] = None,
) -> Page[TrialBrief]:
    """Trials, newest first."""
    chosen = Filter(state, label, user, kind, newer_than, search, ids)
    return service.history().page(chosen, offset, min(limit, MAX_PAGE))


@router.get("/queue")
def get_queue(service: Served, _user: User, limit: Limit = 50) -> Page[TrialBrief]:
    """The running trial, and then those that wait, in the order in which they will run."""
    store = service.store
    total = store.count(Filter("running")) + store.count(Filter("queued"))
    return Page[TrialBrief](items=store.queue(min(limit, MAX_PAGE)), total=total)


@router.get("/trials/{trial_id}")
def get_trial(trial_id: str, service: Served) -> Trial:
    """One trial, with its summary so far."""
    return service.with_delay(service.history().trial(trial_id))


@router.patch("/trials/{trial_id}")
def label_trial(trial_id: str, service: Served, user: User, request: LabelRequest) -> Trial:
    """Give your trial a label. Null or empty text takes it off."""
    return service.with_delay(service.history(user).label(trial_id, request.label))


@router.delete("/trials/{trial_id}", status_code=204)
def delete_trial(trial_id: str, service: Served, user: User) -> None:
    """Delete your trial, once it has ended, with its rounds and its recording."""
    service.history(user).delete(trial_id)


@router.post("/trials/{trial_id}/cancel")
async def cancel_trial(trial: Found, service: Served, user: Anyone) -> Trial:
    """Stop your trial, and keep the rounds that are done. An ended trial stays as it is."""
    require_own(trial, user)
    await asyncio.to_thread(service.store.cancel, trial.id)
    return await _ended(service, trial.id, _CANCEL_S)


@router.post("/trials/{trial_id}/rerun", **_STARTS)
async def rerun_trial(
    trial_id: str, _user: User, submission: Submitted, request: LabelRequest | None = None
) -> Trial:
    """Queue anyone's trial again as yours, with its seed. Its notes say what has changed since."""
    service = submission.service
    original = await asyncio.to_thread(service.history().trial, trial_id)
    again = await asyncio.to_thread(rerun.request_of, original, service.store)
    label = request.label if request else original.label
    return await submission.submit(again.model_copy(update={"label": label}), original)


@router.post("/exports", **stream("text/csv"))
def export_trials(
    service: Served,
    _user: User,
    request: ExportRequest,
    outcomes: Annotated[bool, Query(description=_OUTCOMES)] = False,
) -> Response:
    """Those trials as one table, with a row for each round and receiver."""
    table = service.history().table(request.ids, outcomes)
    if request.format == "jsonl":
        return StreamingResponse(table.as_json_lines(), media_type="application/jsonl")
    return StreamingResponse(table.as_csv(), headers=download("trials.csv"), media_type="text/csv")
