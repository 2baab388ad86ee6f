"""What the console shows of trials, worked out here so that the page need only draw it."""

from fastapi import APIRouter

from basestation.models import Comparison, TrialView
from basestation.service.stored import comparison, wording
from basestation.service.stored.history import why_not_own
from basestation.service.web.routes.common import PREFIX, Served, User

router = APIRouter(prefix=PREFIX)


@router.get("/trials/{trial_id}/view")
def view_trial(trial_id: str, service: Served, user: User) -> TrialView:
    """Its outcome as lines of text, and why you may not change it, if you may not."""
    trial = service.history().trial(trial_id)
    outcome = wording.lines_of(trial.outcome_as_returned() or {})
    return TrialView(outcome=outcome, refusal=why_not_own(trial, user))


@router.get("/trials/{trial_id}/comparison")
def compare_trials(trial_id: str, other: str, service: Served, _user: User) -> Comparison:
    """Its results, outcome and settings beside the `other` trial's, with each difference marked."""
    history = service.history()
    return comparison.compare(history.trial(trial_id), history.trial(other))
