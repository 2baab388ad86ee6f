"""Totals and notes from rounds that are written out by hand."""

import pytest

from basestation.models import Reading, Round
from testbed.trial.losses import delivery_notes
from testbed.trial.tally import Tally


def tally(*rounds, names="ab"):
    totals = Tally(tuple(names))
    for fields in rounds:
        lists = {"due": names, "acknowledged": "", "uncertain": "", "replied": ""} | fields
        lists.setdefault("decoder_said", lists["acknowledged"])
        lists = {
            k: list(v) if isinstance(v, str) and k != "reason" else v for k, v in lists.items()
        }
        totals.add(Round(sequence=0, **lists))
    return totals


A_ALONE = {"acknowledged": "a", "replied": "a"}


@pytest.mark.parametrize(
    ("fields", "due", "delivered", "exact", "lost"),
    [
        ({"acknowledged": "ab", "replied": "ab"}, 2, 2, 1, {}),
        (A_ALONE | {"due": "a", "silent": {"b": "muted"}}, 1, 1, 1, {}),
        (A_ALONE | {"due": "a", "silent": {"b": "not_heard"}}, 1, 1, 1, {}),
        (A_ALONE | {"silent": {"b": "not_heard"}}, 2, 1, 1, {"not_heard": 1}),
        (A_ALONE | {"silent": {"b": "late"}}, 2, 1, 0, {"late": 1}),
        (A_ALONE | {"silent": {"b": "not_calibrated"}}, 2, 1, 0, {"not_calibrated": 1}),
        (A_ALONE | {"replied": "ab"}, 2, 1, 0, {"missed": 1}),
        (A_ALONE | {"acknowledged": "ab", "unknown": "b"}, 2, 1, 1, {"unknown": 1}),
        (A_ALONE | {"acknowledged": "ab", "silent": {"b": "not_heard"}}, 2, 1, 0, {"not_heard": 1}),
        ({"replied": "ab", "uncertain": "ab", "reason": "clipping"}, 2, 0, 0, {"clipping": 1}),
        ({"unknown": "ab"}, 2, 0, 0, {"unknown": 1}),
        (
            A_ALONE | {"silent": {"b": "not_heard"}, "reason": "interference"},
            2,
            1,
            1,
            {"not_heard": 1},
        ),
    ],
)
def test_one_round(fields, due, delivered, exact, lost):
    totals = tally(fields)
    summary, node = totals.summary(), totals.nodes()["b"]
    assert (summary.due, summary.delivered, summary.exact) == (due, delivered, exact)
    assert (node.lost, node.due - node.delivered) == (lost, sum(lost.values()))


def test_a_veto_hides_nothing_that_the_decoder_said():
    vetoed = {"replied": "a", "decoder_said": "b", "uncertain": "ab", "reason": "misaligned"}
    summary = tally(vetoed | {"silent": {"b": "muted"}}).summary()
    assert (summary.false_acks, summary.vetoed) == (0, 1)
    assert (summary.decoder_false_acks, summary.decoder_missed_acks) == (1, 1)


def test_samples_that_the_basestation_lost_are_not_the_decoders_misses():
    totals = tally({"replied": "ab", "uncertain": "ab", "reason": "gap"})
    summary = totals.summary()
    assert (summary.missed_acks, summary.decoder_missed_acks, summary.exact) == (0, 0, 0)
    assert (summary.delivered, totals.nodes()["a"].lost) == (0, {"gap": 1})


def test_snr_is_a_mean_and_errors_are_rms():
    def heard(snr_db, error):
        values = {"timing_error_symbols": error, "frequency_error_hz": 10 * error, "phase_rad": 0}
        return A_ALONE | {"nodes": {"a": Reading(snr_db=snr_db, **values)}}

    node = tally(heard(10, 1), heard(20, -7)).nodes()["a"]
    assert (node.snr_db, node.timing_error_symbols, node.frequency_error_hz) == (15, 5, 50)


def test_notes_name_the_commonest_cause_and_put_the_worst_first():
    deaf = dict.fromkeys("cd", "not_heard")
    rounds = [{"acknowledged": "ab", "replied": "ab", "silent": deaf}] * 7
    rounds += [A_ALONE | {"silent": deaf | {"b": why}} for why in ("slip", "late", "late")]
    dead, late = delivery_notes(tally(*rounds, names="abcd").nodes())
    assert dead.startswith("c and d delivered 0 of 20 ACKs. Most often, the node does not hear")
    assert late.startswith("b delivered 7 of 10 ACKs")
    assert late.endswith("Raise air.turnaround.")
