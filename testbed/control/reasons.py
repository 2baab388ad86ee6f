"""Why a node sent no ACK. docs/symptoms.md lists these for users."""

from typing_extensions import Self

from testbed.enums import StrEnum
from testbed.link.frame import Receiver

_EXCUSED, _FAILED = True, False


class Reason(StrEnum):
    """A round `stays_exact` unless the node heard the frame, meant to reply, and could not.

    `advice` is a clause that says what happened, and a sentence of remedy.
    """

    stays_exact: bool
    advice: str

    def __new__(cls, value: str, stays_exact: bool = False, advice: str = "") -> Self:
        member = str.__new__(cls, value)
        member._value_, member.stays_exact, member.advice = value, stays_exact, advice
        return member

    MUTED = "muted", _EXCUSED, "the node was told to stay silent. Do not mute it."
    NOT_HEARD = (
        "not_heard",
        _EXCUSED,
        "the node does not hear the frames. Run `testbed doctor`, which looks for interference, "
        "and says what gain to set or whether --frame-code coded would do.",
    )
    DECLINED = "declined", _EXCUSED, "the experiment's answer was to stay silent."
    SYMBOLS_ONLY = "symbols_only", _EXCUSED, "the experiment's answer was symbols with no ACK."
    ANSWER_FAILED = (
        "answer_failed",
        _FAILED,
        "the experiment's answer raised an error, or gave what cannot be sent. Mend it.",
    )
    TOO_SLOW = (
        "too_slow",
        _FAILED,
        "the experiment's answer took too long. Do less in it, or raise air.turnaround.",
    )
    NOT_BEGUN = (
        "not_begun",
        _FAILED,
        "the node had not begun the experiment, having just joined. See `testbed logs`.",
    )
    NO_RADIO = "no_radio", _EXCUSED, "the node could not open its radio. See `testbed nodes`."
    UNKNOWN = (
        "unknown",
        _EXCUSED,
        "the node was off the control plane, or unsure of its radio. See `testbed logs`, and run "
        "`testbed doctor`.",
    )
    NOT_CALIBRATED = (
        "not_calibrated",
        _FAILED,
        "the frame was heard, but no calibration ACK arrived. Raise the node's tx_gain_db or the "
        "basestation's rx_gain_db, and check air.turnaround.",
    )
    NO_CORRECTIONS = (
        "no_corrections",
        _FAILED,
        "a node stayed silent for want of its corrections, having just joined or lost the frames "
        "that had them. They come again in turn, and --addressing list puts them in every round.",
    )
    LATE = "late", _FAILED, "the ACK was not ready in time. Raise air.turnaround."
    SLIP = "slip", _FAILED, "a radio lost its timing. Run `testbed doctor` to check its host."
    UNPLUGGED = "unplugged", _FAILED, "a board stopped answering. Check its cable and its power."
    DUTY_CYCLE = "duty_cycle", _FAILED, "the duty cycle was used up. Raise air.max_duty_cycle."
    UNKNOWN_CODE = (
        "unknown_code",
        _FAILED,
        "the agent lacks this code. Run `testbed deploy` with the same --import.",
    )
    OTHER_CODEWORDS = (
        "other_codewords",
        _FAILED,
        "the agent has other codewords for this code. Run `testbed deploy` with the same --import, "
        "and seed any randomness in the code.",
    )
    BAD_FRAME = (
        "bad_frame",
        _FAILED,
        "the node could not use the frame. Run `testbed deploy` to match its code.",
    )
    CANNOT_USE = (
        "cannot_use",
        _EXCUSED,
        "the node lacked two chunks of a repair. Lower --false-ack-probability.",
    )
    INCOMPLETE = (
        "incomplete",
        _EXCUSED,
        "the node did not have the whole file. Check its link, and send again.",
    )
    BAD_HASH = "bad_hash", _EXCUSED, "the file arrived damaged. Send it again."
    CANNOT_WRITE = (
        "cannot_write",
        _EXCUSED,
        "the node could not write the file. Check its folder, and its free space.",
    )


def why_silent(told: Receiver | None) -> Reason:
    """For a node that had a reply to send, and was `told` that by the frame."""
    return Reason.MUTED if told else Reason.NO_CORRECTIONS
