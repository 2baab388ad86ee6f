"""The lab itself: its nodes and settings, its lease, and reloading it."""

from fastapi import APIRouter, HTTPException, Response

from basestation.models import OWNER, LabInfo, LabSettings, Lease, LeaseRequest, Node, Page, Reload
from basestation.service.stored import leases
from basestation.service.web.routes.common import PREFIX, Anyone, Served, User
from testbed.config.abilities import Abilities
from testbed.rounds.plan import software_versions
from testbed.version import __version__

router = APIRouter(prefix=PREFIX)


@router.get("/nodes")
async def list_nodes(service: Served) -> Page[Node]:
    """Every node of the lab, as last seen."""
    nodes = service.lab.status.nodes
    return Page[Node](items=nodes, total=len(nodes))


@router.get("/lab")
def get_lab(service: Served, user: Anyone) -> LabInfo:
    """What this service runs on, and what a trial may ask for."""
    admission = service.lab.admission
    config = admission.settings.config
    return LabInfo(
        version=__version__,
        radios=Abilities.of(config, admission.settings.mode).label,
        air=config.air.model_dump(exclude={"frame_code"}),
        frame_code=config.air.frame_code,
        codes=admission.codes,
        decoders=admission.decoders,
        experiments=admission.experiments,
        problem=service.problem(),
        user=user,
        reload=service.lab.last_reload,
    )


@router.get("/lab/settings")
def get_settings(service: Served, _user: User) -> LabSettings:
    """Every setting and version, as the next trial would record them."""
    settings = service.lab.admission.settings
    versions = software_versions(settings.users_code) | settings.config.files_version()
    return LabSettings(lab=settings.config.normalised(), versions=versions)


@router.get("/lease")
def get_lease(service: Served, _user: User) -> Lease:
    """Who holds the lab, and until when. Both are null while it is free."""
    return leases.current(service.store)


@router.post("/lease")
def take_lease(service: Served, user: User, request: LeaseRequest) -> Lease:
    """Keep the lab for so long from now. Only your trials start meanwhile. Repeat it to renew."""
    return leases.take(service.store, user, request.duration)


@router.delete("/lease", status_code=204)
def release_lease(service: Served, user: User) -> None:
    """Give your lease up. The lab's owner may end anyone's."""
    leases.release(service.store, user)


@router.post("/reload", responses={202: {"model": Reload}})
def reload_lab(service: Served, user: User, response: Response) -> Reload:
    """Read hardware.yaml and the imports again. If a trial is running, that holds once it ends."""
    if user != OWNER and (lease := leases.current(service.store)).bars(user):
        raise HTTPException(409, f"{lease.in_words()}. Reload it after that.")
    outcome = service.lab.reload()
    if outcome.error:
        raise HTTPException(422, outcome.error)
    response.status_code = 202 if outcome.pending else 200
    return outcome
