"""What a user may do with stored trials, through the service or on its folder."""

from collections.abc import Iterator, Sequence

from basestation.models import ENDED, OWNER, Page, Round, Trial, TrialBrief
from basestation.service.stored import tables
from basestation.service.stored.folder import DataFolder
from basestation.service.stored.store import Filter, Store
from testbed.errors import TestbedError


class Refusal(TestbedError):
    """With the HTTP status that says why."""

    def __init__(self, status: int, message: str) -> None:
        super().__init__(message)
        self.status = status
        self.exit_code = 2 if status == 404 else 1


def why_not_own(trial: TrialBrief, user: str) -> str | None:
    """Why that user may not change it. The lab's owner may act on every trial."""
    if user in (OWNER, trial.user):
        return None
    if trial.user == OWNER:
        return f"only the lab's owner may change trial {trial.id}."
    return f"trial {trial.id} is {trial.user}'s. Only they or the owner may change it."


def require_own(trial: TrialBrief, user: str) -> None:
    """Raise that as a Refusal."""
    if refusal := why_not_own(trial, user):
        raise Refusal(403, refusal)


class History:
    """Anyone reads every trial. `user` changes only their own."""

    def __init__(self, store: Store, folder: DataFolder, user: str = OWNER) -> None:
        self._store = store
        self._folder = folder
        self._user = user

    def page(self, chosen: Filter, offset: int, limit: int) -> Page[TrialBrief]:
        """Newest first."""
        items = self._store.briefs(offset, limit, chosen)
        return Page[TrialBrief](items=items, total=self._store.count(chosen))

    def brief(self, trial_id: str) -> TrialBrief:
        """As lists show it."""
        if trial := self._store.brief(trial_id):
            return trial
        raise _no_such(trial_id)

    def trial(self, trial_id: str) -> Trial:
        """Whole."""
        if trial := self._store.trial(trial_id):
            return trial
        raise _no_such(trial_id)

    def rounds(self, trial_id: str) -> Iterator[Round]:
        """As far as it has come."""
        return tables.rounds_of(self._store, self.brief(trial_id))

    def label(self, trial_id: str, label: str | None) -> Trial:
        """Returns the trial with it."""
        require_own(self.brief(trial_id), self._user)
        self._store.set_label(trial_id, label)
        return self.trial(trial_id)

    def delete(self, trial_id: str) -> None:
        """The recording goes first, so that none is ever left without its trial."""
        require_own(trial := self.brief(trial_id), self._user)
        if trial.state not in ENDED:
            raise Refusal(409, f"trial {trial.id} is {trial.state}. Wait for it, or cancel it.")
        self._folder.delete_capture(trial.id)
        self._store.delete(trial.id)

    def table(self, ids: Sequence[str], outcomes: bool = False) -> tables.StoredTable:
        """Each trial once, in that order, as far as it has come."""
        return tables.of_many(self._store, map(self.trial, dict.fromkeys(ids)), outcomes)


def _no_such(trial_id: str) -> Refusal:
    return Refusal(404, f"there is no such trial as {trial_id[:40]!r}. Look in the list of trials.")
