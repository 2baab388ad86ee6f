"""Every failure of the REST API in one JSON form."""

import json
from collections.abc import Mapping
from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from pydantic import BaseModel, Field
from starlette.exceptions import HTTPException

from basestation.models import REQUESTS
from basestation.service.stored.database import StoreError
from basestation.service.stored.history import Refusal
from basestation.service.stored.store import KeyReused, QueueFull
from testbed.errors import InputError, suggest


class Problem(BaseModel):
    """What went wrong, and how to mend it."""

    message: str
    field: str | None = Field(description="The body field, parameter or header at fault.")


class ErrorBody(BaseModel):
    """The body of every response with a status of 400 or more."""

    error: Problem


def error_response(
    status: int, message: str, field: str | None = None, headers: Mapping[str, str] | None = None
) -> Response:
    """Escaped to ASCII, since the message may quote text that is not valid Unicode."""
    body = json.dumps({"error": {"message": message, "field": field}})
    return Response(body, status, headers, "application/json")


def install(app: FastAPI) -> None:
    """Make the app answer in that form."""
    for kind in (HTTPException, RequestValidationError, InputError, KeyReused, QueueFull, Refusal):
        app.add_exception_handler(kind, _respond)
    app.add_exception_handler(StoreError, _respond)
    app.add_exception_handler(Exception, _respond)


def _respond(request: Request, error: Exception) -> Response:
    match error:
        case HTTPException(detail="Not Found"):
            root = request.scope.get("app_root_path", request.scope.get("root_path", ""))
            return error_response(
                404, f"there is no such route. The API is under {root}/api/v1: see {root}/docs."
            )
        case HTTPException():
            return error_response(error.status_code, error.detail, headers=error.headers)
        case RequestValidationError():
            return _invalid(error.errors()[0], request.url.path)
        case InputError():
            return error_response(422, str(error), error.field)
        case KeyReused():
            return error_response(409, str(error), "Idempotency-Key")
        case Refusal() | StoreError():
            return error_response(error.status, str(error))
        case QueueFull():
            return error_response(429, str(error))
    return error_response(500, "a fault in the testbed. Please report it, with the service's log.")


def _invalid(first: Mapping[str, Any], path: str) -> Response:
    if first["type"] == "json_invalid" or len(first["loc"]) < 2:
        return error_response(422, 'the body must be a JSON object, such as {"frames": 100}.')
    field = str(first["loc"][1])
    if first["type"] == "extra_forbidden":
        meant = "frames" if field == "rounds" else field
        asked_for = (model for kind, model in REQUESTS.items() if path.endswith(f"/{kind}s"))
        if not (model := next(asked_for, None)):
            return error_response(422, f"there is no field '{field}' here. See /docs.", field)
        known = model.model_fields
        remedy = suggest(meant, known) + " An experiment's own go in `options`." * (
            "options" in known
        )
        return error_response(422, f"there is no option '{field}'. {remedy}", field)
    message = first["msg"].removeprefix("Value error, ").removesuffix(".")
    return error_response(422, f"{field}: {message}.", field)
