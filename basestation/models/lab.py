"""What a service tells of its lab."""

from datetime import datetime
from typing import Any, Literal

from pydantic import (
    BaseModel,
    Field,
)

from testbed import defaults
from testbed.models.results import Fault, Radios

OWNER = "owner"
"""The user of a request that has the lab's own token, or that needs none."""


class Node(BaseModel):
    """A node as last seen. `ppm` is its clock against the basestation's."""

    name: str
    online: bool = False
    radio: str
    host: str | None = None
    version: str | None = None
    error: str | None = None
    snr_db: float | None = None
    downlink_snr_db: float | None = None
    ppm: float | None = None
    timing_error_symbols: float | None = None
    faults: list[Fault] = []
    measured_at: datetime | None = Field(None, description="When its last ACK was read.")
    trouble: str | None = Field(None, description="What has gone wrong since then, if anything.")
    trouble_at: datetime | None = None


class Reload(BaseModel):
    """A reload is `pending` until the running trial has ended."""

    pending: bool = False
    error: str | None = Field(None, description="Why the old lab goes on.")


class LabInfo(BaseModel):
    """What a service runs on. `air` is in Hz and seconds."""

    version: str
    radios: Radios
    air: dict[str, float | None]
    frame_code: defaults.FrameCode = defaults.FRAME_CODE
    codes: list[str]
    decoders: list[str]
    experiments: dict[str, dict[str, Any]] = Field({}, description="Their options' JSON Schemas.")
    problem: str | None = Field(None, description="Why no trial can start, such as a lost board.")
    user: str | None = Field(None, description="Whose request this was.")
    reload: Reload | None = Field(None, description="The last one.")


class LabSettings(BaseModel):
    """As a trial records them."""

    lab: dict[str, Any]
    versions: dict[str, str]


class Lease(BaseModel):
    """While `user` holds it, only their trials start."""

    user: str | None = None
    until: datetime | None = None

    def bars(self, user: str | None) -> bool:
        """Whether someone else holds it."""
        return self.user not in (None, user)

    def in_words(self) -> str:
        """A clause, in this host's time zone. The console shows the time in its own."""
        if not self.until:
            return "nobody holds a lease on the lab"
        who = "the lab's owner" if self.user == OWNER else self.user
        return f"{who} holds the lab until {self.until.astimezone():%Y-%m-%d %H:%M:%S %z}"


class Health(BaseModel):
    """A service that can run trials."""

    status: Literal["ok"]
    nodes_offline: int | None = Field(None, description="Left out while every node is online.")
