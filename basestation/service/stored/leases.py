"""One user at a time may keep the lab. A lease is a time on the clock, and needs no timer."""

import time
from datetime import datetime, timezone

from basestation.models import OWNER, Lease
from basestation.service.stored.database import Database
from basestation.service.stored.history import Refusal


def current(database: Database) -> Lease:
    """Empty if none holds now."""
    for user, until_s in database.read(
        "SELECT user, until FROM lease WHERE until > ?", time.time()
    ):
        return Lease(user=user, until=datetime.fromtimestamp(until_s, timezone.utc))
    return Lease()


def take(database: Database, user: str, seconds: float) -> Lease:
    """Or renew it. A trial that is running goes on to its end."""
    until_s = time.time() + seconds
    with database.writing() as db:
        if (lease := current(database)).bars(user):
            raise Refusal(409, f"{lease.in_words()}. Ask them to release it, or wait.")
        db.execute("DELETE FROM lease")
        db.execute("INSERT INTO lease VALUES (?, ?)", (user, until_s))
    return Lease(user=user, until=datetime.fromtimestamp(until_s, timezone.utc))


def release(database: Database, user: str) -> None:
    """It is no mistake if there is none."""
    with database.writing() as db:
        if user != OWNER and (lease := current(database)).bars(user):
            raise Refusal(403, f"{lease.in_words()}. Only they or the lab's owner may release it.")
        db.execute("DELETE FROM lease")
