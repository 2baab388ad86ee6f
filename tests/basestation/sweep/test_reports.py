"""The tables and figures of an experiment's sweep, from results that are made up."""

import pytest
from matplotlib.text import Text

import testbed
from basestation.sweep.figure import make_figure
from basestation.sweep.folder import write_report
from basestation.sweep.study import Result
from basestation.sweep.trial_report import report
from basestation.sweep.trial_table import alike_notes
from tests.support.sweeps import SIMULATED, made_up, table


def figure_of(journal, beside=None):
    return make_figure(next(iter(report(journal, beside).pictures.values())))


def words_in(figure):
    return {text.get_text() for text in figure.findobj(Text)}


def test_trials_that_failed_gave_no_number_or_have_notes_are_shown_at_their_point(tmp_path):
    odd = {
        (2, 0): Result(state="failed", notes=["=it broke"]),
        (3, 0): {"loss": None},
        (3, 1): {},
        (4, 2): Result({"outcome.loss": 9}, notes=["n1 was late"]),
    }
    journal = made_up(tmp_path, lambda s, n: odd.get((s["k"], n), {"loss": 3}), vary={"k": "1:4:1"})
    found, _ = write_report(journal, None)
    columns = ("k", "loss", "seeds", "failed", "no_number", "noted")
    assert [[row[name] for name in columns] for row in found.results] == [
        [1, 3, 3, 0, 0, 0],
        [2, 3, 2, 1, 0, 0],
        [3, 3, 3, 0, 2, 0],
        [4, 5, 3, 0, 0, 1],
    ]
    assert found.results[2]["notes"] == "2 trials: It gave no finite number for loss."
    assert [remark.partition(".")[0] for remark in found.remarks] == [
        "1 trial failed, at k=2",
        "A note in 2 trials, at k=3",
        "A note in 1 trial, at k=4",
    ]
    failed = table(tmp_path / "trials.csv")[3]
    assert (failed["state"], failed["loss"], failed["notes"]) == ("failed", "", "'=it broke")
    assert [text.xy[0] for text in figure_of(journal).axes[0].texts] == [2, 3]
    pdf = (tmp_path / "loss.pdf").read_bytes()
    assert (b"/FontFile2" in pdf, b"/Type3" in pdf) == (True, False)


def test_an_experiment_that_gives_no_number_at_all_is_told_so(tmp_path):
    found = report(made_up(tmp_path, lambda *_: Result({"summary.delivery_rate": 1.0})), None)
    assert found.results[0]["no_number"] == 3
    assert "Return a dict" in found.remarks[0]


def test_no_column_takes_anothers_name(tmp_path):
    names = ["outcome.load", "outcome.loss", "outcome.loss_low", "values.loss", "summary.due"]
    numbers = {name: number for number, name in enumerate([*names, "outcome.due", "outcome.state"])}
    vary = {"load": "7", "seed": "8", "code": "x"}
    (row, *_) = report(
        made_up(tmp_path, lambda *_: Result(numbers), vary=vary, code="walsh"), None
    ).trials
    assert row == {
        "load": 7,
        "options.seed": 8,
        "options.code": "x",
        "code": "walsh",
        "seed": 100000,
        "outcome.load": 0,
        "loss": 1,
        "outcome.loss_low": 2,
        "due": 5,
        "outcome.state": 6,
        "values.loss": 3,
        "summary.due": 4,
        "state": "done",
        "notes": "",
    }


@pytest.mark.parametrize(
    ("xs", "y", "scales"),
    [
        ("1:10:1", lambda x: x, ("linear", "linear")),
        ("1:40:3", lambda x: 10.0**-x, ("linear", "log")),
        ("2,4,8,16,64", lambda x: x - 3, ("log", "linear")),
        ("0,1,10,100", lambda x: x, ("linear", "log")),
    ],
)
def test_an_axis_is_logarithmic_where_the_numbers_ask_for_it(xs, y, scales, tmp_path):
    (axes,) = figure_of(made_up(tmp_path, lambda s, _: {"y": y(s["x"])}, vary={"x": xs})).axes
    assert (axes.get_xscale(), axes.get_yscale()) == scales


@pytest.mark.parametrize(("scale", "most"), [("log", 2), ("linear", 1000)])
def test_the_user_may_choose_the_scale(scale, most, tmp_path):
    journal = made_up(tmp_path, lambda s, _: {"y": s["x"]}, vary={"x": [1, most]}, scale=scale)
    assert figure_of(journal).axes[0].get_yscale() == scale


def test_notes_that_differ_only_in_their_figures_are_one_kind():
    notes = ["In 1 round, 9,000 symbols", "In 12 rounds, 5 symbols", "In 2 frames, 5 symbols"]
    assert alike_notes(notes) == [(notes[0], 2), (notes[2], 1)]
    lost = [
        f"{names} delivered 0 of 3 ACKs. Most often, it was missed." for names in ("a", "b and c")
    ]
    assert alike_notes(lost) == [(lost[0], 2)]


def test_a_rate_of_zero_is_drawn_with_its_bound_on_a_logarithmic_axis(tmp_path):
    rates = {1: 0.1, 2: 1e-4, 3: 0}
    (axes,) = figure_of(
        made_up(tmp_path, lambda s, _: {"y": rates[s["x"]]}, vary={"x": "1,2,3"})
    ).axes
    (hollow,) = [line for line in axes.lines if line.get_marker() == "v"]
    ((_, top),) = axes.collections[-1].get_segments()
    assert (list(hollow.get_xdata()), list(top)) == ([3], pytest.approx([3, 1 - 0.025 ** (1 / 3)]))


def test_later_axes_make_curves_that_differ_in_grey_and_then_panels(tmp_path):
    vary = {"load": "1,2", "slots": "1:5:1", "sim.environment": "room,indoor"}
    journal = made_up(tmp_path, lambda s, n: {"goodput_bps": n, "goodput_bps_theory": 1}, vary=vary)
    assert list(report(journal, None).pictures) == ["goodput_bps"]
    figure = figure_of(journal)
    assert len(figure.axes) == 2
    wanted = {"Load", "Goodput (bit/s)", "slots = 5", "environment = indoor", "theory"}
    assert wanted <= words_in(figure)
    curves = [container.lines[0] for container in figure.axes[0].containers]
    assert len({line.get_marker() for line in curves}) == 5


def test_too_many_curves_are_thinned_and_that_is_said(tmp_path):
    found = report(made_up(tmp_path, lambda *_: {"y": 1}, vary={"x": "1,2", "k": "1:30:1"}), None)
    assert len(found.pictures["y"].panels[0].curves) == 12
    assert found.remarks == ["The figures show 12 of 30 curves. The tables have all."]


def test_users_text_stays_text_in_a_figure_and_in_its_name(tmp_path):
    settings = {"vary": {"kind": r"$\nope$,<b>"}, "labels": {"kind": "Cost in $ and $"}}
    write_report(made_up(tmp_path / "out", lambda *_: {"../up": 1}, **settings), None)
    svg = (tmp_path / "out/up.svg").read_text()
    assert all(text in svg for text in (r"$\nope$", "&lt;b&gt;", "Cost in $ and $"))


def test_beside_puts_each_point_on_its_own_curve_and_says_what_differs(tmp_path):
    ours = made_up(tmp_path, lambda *_: {"y": 1}, vary={"x": "1,2", "k": "1,2"}, set={"n": 5})
    boards = SIMULATED | {"radios": "emulated", "lab": {}}
    theirs = made_up(tmp_path / "b", lambda *_: {"y": 2}, boards, vary={"x": "2"}, set={"k": 2})
    found = report(ours, theirs)
    curves = [(c.label, c.style, c.is_beside) for c in found.pictures["y"].panels[0].curves]
    assert curves == [("k = 1", 0, False), ("k = 2", 1, False), ("k = 2, emulated boards", 1, True)]
    assert found.remarks == [f"n is 5 here, and its default in {tmp_path / 'b'}."]
    with pytest.raises(testbed.InputError, match="has no x to draw its points at"):
        report(ours, made_up(tmp_path, lambda *_: {"y": 2}, vary={"k": "1"}))


def test_a_number_that_no_trial_gave_cannot_be_plotted(tmp_path):
    found = report(made_up(tmp_path, lambda *_: {"loss": 1}, plot="los"), None)
    assert (found.pictures, "Did you mean 'loss'?" in found.mistake) == ({}, True)
