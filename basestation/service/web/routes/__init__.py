"""The REST API under /api/v1. docs/reference/rest.md is its reference."""

from fastapi import APIRouter, Depends

from basestation.service.web.errors import ErrorBody
from basestation.service.web.routes import lab, results, trials, views
from basestation.service.web.routes.common import PREFIX, Served, Service, known_parameters

__all__ = ["PREFIX", "Served", "Service", "router"]

router = APIRouter(
    responses={"4XX": {"model": ErrorBody}},
    dependencies=[Depends(known_parameters)],
)
for part in (trials, results, views, lab):
    router.include_router(part.router)
