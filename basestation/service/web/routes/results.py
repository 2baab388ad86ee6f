"""One trial's rounds, and its downloads."""

import json
import math
import sys
from contextlib import suppress
from itertools import count
from typing import Annotated

from fastapi import APIRouter, Depends, Header, HTTPException, Path, Response
from fastapi.responses import StreamingResponse

from basestation.models import (
    ENDED,
    Envelope,
    Page,
    Round,
    RoundDetail,
    Series,
    TrialBrief,
)
from basestation.service.stored import spectrum, tables, trace, wording
from basestation.service.stored.history import require_own
from basestation.service.stored.tidy import finish_recording
from basestation.service.web import exports
from basestation.service.web.routes.common import (
    MAX_PAGE,
    PREFIX,
    Anyone,
    Found,
    Limit,
    Offset,
    Served,
    User,
    download,
    stream,
)
from testbed.errors import InputError, suggest
from testbed.trial.journal import NO_SPACE

_NO_RECORDING = "this trial has no recording: it was deleted, or its notes and `save` say why."
router = APIRouter(prefix=PREFIX)


@router.get("/trials/{trial_id}/frames", response_model=Page[Round])
def list_rounds(trial: Found, service: Served, offset: Offset = 0, limit: Limit = 100) -> Response:
    """A trial's rounds, in order."""
    total = trial.summary.frames
    items = ",".join(
        service.store.rounds(trial.id, offset, min(offset + min(limit, MAX_PAGE), total))
    )
    return Response(f'{{"items":[{items}],"total":{total}}}', media_type="application/json")


@router.get("/trials/{trial_id}/frames/{sequence}")
def get_round(
    trial: Found, service: Served, sequence: Annotated[int, Path(ge=0, le=2**53)]
) -> RoundDetail:
    """One round, with the collided waveform and the evidence for each receiver."""
    if sequence >= trial.summary.frames:
        raise HTTPException(404, f"this trial has {trial.summary.frames} rounds, numbered from 0.")
    store = service.store
    (record,) = store.rounds(trial.id, sequence, sequence + 1)
    packed, packed_spectrum = store.evidence(trial.id, sequence)
    try:
        detail = trace.detail(record, packed, trial.receivers)
        if packed_spectrum:
            rate_hz = store.sample_rate_hz(trial.id)
            detail.spectrum, detail.ack_symbols = spectrum.unpack(packed_spectrum, rate_hz)
    except (ValueError, TypeError):
        raise store.damage(f"round {sequence} of trial {trial.id} cannot be read") from None
    detail.lines = wording.lines_of(detail.values_as_recorded())
    return detail


@router.get("/trials/{trial_id}/values")
def get_values(trial: Found, service: Served, name: str) -> Series:
    """A number that the experiment has recorded, from at most 1,000 evenly spread rounds."""
    _require_recorded(trial, name)
    step = max(1, math.ceil(trial.summary.frames / MAX_PAGE))
    # A prime, so that it does not fall into step with a protocol that records every few rounds.
    step = next(n for n in count(step) if all(n % factor for factor in range(2, n)))
    rows = service.store.recorded(trial.id, trial.summary.frames, step)
    series = Series(step=step, sequences=[], values=[])
    for sequence, text in rows:
        value = (recorded := json.loads(text or "{}")).get(name)
        if isinstance(value, int | float) and abs(value) <= sys.float_info.max:
            series.sequences.append(sequence)
            series.values.append(float(value))
        elif name in recorded:
            series.left_out.append(sequence)
    return series


@router.get("/trials/{trial_id}/envelope")
def get_envelope(trial: Found, service: Served, _user: User, name: str) -> Envelope:
    """The least and the most of that number over all rounds, in at most 1,000 columns."""
    _require_recorded(trial, name)
    rounds = trial.summary.frames
    step = max(1, math.ceil(rounds / MAX_PAGE))
    columns = service.store.extremes(trial.id, name, rounds, step)
    return Envelope(rounds=rounds, step=step, columns=columns)


def _require_recorded(trial: TrialBrief, name: str) -> None:
    if name not in (known := trial.summary.values):
        remedy = suggest(name, known) if known else "It has recorded nothing."
        raise InputError(f"this trial has no value '{name}'. {remedy}", "name")


@router.get("/trials/{trial_id}/events", **stream("text/event-stream"))
def trial_events(
    trial: Found,
    service: Served,
    offset: Offset = 0,
    last_event_id: Annotated[int | None, Header(ge=0, le=2**53)] = None,
) -> Response:
    """Server-sent `round` and `trial` events, until the trial has ended."""
    first = offset if last_event_id is None else last_event_id + 1
    events = exports.events(service.store, trial.id, first, service.stopping)
    # nginx would otherwise hold events back until its buffer is full.
    headers = {"Cache-Control": "no-store", "X-Accel-Buffering": "no"}
    return StreamingResponse(events, headers=headers, media_type="text/event-stream")


@router.get("/trials/{trial_id}/csv", **stream("text/csv"))
def trial_csv(trial: Found, service: Served) -> Response:
    """One row for each receiver in each round."""
    rows = tables.of_one(service.store, trial).as_csv()
    return StreamingResponse(rows, headers=download(f"{trial.id}.csv"), media_type="text/csv")


def _over(trial: Found) -> TrialBrief:
    if trial.state not in ENDED:
        raise HTTPException(409, "the trial has not ended. Wait for it, or cancel it.")
    return trial


Over = Annotated[TrialBrief, Depends(_over)]


@router.get("/trials/{trial_id}/capture", **stream("application/x-tar"))
def trial_capture(trial: Over, service: Served) -> Response:
    """The ACK windows as a SigMF archive, which `testbed decode` reads."""
    try:
        finish_recording(service.folder, trial.id, trial.summary.frames)
    except OSError as error:
        is_full = error.errno in NO_SPACE
        remedy = "Free some space" if is_full else "Check the data folder's permissions"
        why = f"its recording is kept, but cannot be finished: {error.strerror}. {remedy}."
        raise HTTPException(507 if is_full else 503, why) from None
    with suppress(FileNotFoundError):
        if files := service.folder.capture_files(trial.id):
            tar, headers = exports.archive(trial.id, files), download(f"{trial.id}.sigmf")
            return StreamingResponse(tar, headers=headers, media_type="application/x-tar")
    raise HTTPException(404, _NO_RECORDING)


@router.delete("/trials/{trial_id}/capture", status_code=204)
def delete_capture(trial: Over, service: Served, user: Anyone) -> None:
    """Free a recording's share of the quota. The trial and its rounds stay."""
    require_own(trial, user)
    if not service.folder.delete_capture(trial.id):
        raise HTTPException(404, _NO_RECORDING)
