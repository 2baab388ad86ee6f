"""The research examples' own sweep files, made smaller, against theory or the nodes' own truth."""

import numpy as np
import pytest
from scipy.stats import binomtest
from scipy.stats import f as fisher

from tests.support.labs import ROOT, cli_json, write_lab
from tests.support.marks import slow


def swept(name, flags, folder):
    """The rows of an example's results, from one seed. Its figure must be drawn as well."""
    small = ("--seeds", 1, "--workers", 1, "--out", name, *flags.split())
    rows = cli_json("sweep", ROOT / f"examples/{name}.yaml", *small, cwd=folder)["items"]
    (figure,) = (folder / name).glob("*.svg")
    assert "</svg>" in figure.read_text()
    return rows


def test_the_average_follows_theory_down_to_a_floor(tmp_path):
    flags = "--snr 5,40 --vary sim.ideal=false --set rounds=5"
    noisy, clean = swept("average", flags, tmp_path)
    # 1,000 squares have a mean that is good to 4.5 %. This is four times that.
    assert noisy["error"] == pytest.approx(1 / (2 * 7**2 * 10**0.5), rel=0.18)
    assert noisy["error"] == pytest.approx(noisy["error_theory"], rel=0.18)
    assert clean["error_theory"] == pytest.approx(1 / (2 * 7**2 * 10**4), rel=0.18)
    assert clean["mismatch"] < clean["error"] < 10**-2.5 / (3 * 7)


@pytest.mark.slow
def test_the_vote_agrees_with_the_majority_as_often_as_theory_says(tmp_path):
    rows, votes = swept("vote", "--vary length=4 --set rounds=4", tmp_path), 4 * 128
    assert [row["margin"] for row in rows] == list(range(1, 16, 2))
    for row in rows:
        # The ratio of two energies of 4 complex symbols has Fisher's F distribution.
        more, fewer = (15 + np.array([1, -1]) * row["margin"]) / 2 * 2.5 + 1
        expected = fisher.sf(fewer / more, 8, 8)
        assert binomtest(round(row["agreement"] * votes), votes, expected).pvalue > 1e-3
        # The example measures its SNR. Its theory may be off by a quarter of a standard error.
        assert row["agreement_theory"] == pytest.approx(expected, abs=0.5 / votes**0.5 / 4)


@pytest.mark.slow
def test_more_antennas_miss_fewer_of_the_active_nodes(tmp_path):
    axes = "--vary false_alarms=0.01 --vary sim.antennas=1,16,64 --set calls=2"
    one, some, many = (row["missed"] for row in swept("activity", axes, tmp_path))
    assert one > 0.9 > 0.5 > some > 0.05 > many


@pytest.mark.slow
def test_capture_saves_packets_and_noise_loses_them_all(tmp_path):
    """At this load the ideal model stalls in many frames, and capture frees about half of those."""
    crowded = "--vary load=0.85 --vary capture=true --set frames=40"
    (capturing,) = swept("irsa", crowded, tmp_path)
    assert capturing["loss"] < 0.8 * capturing["loss_theory"]
    weak = "--receivers 8 --vary load=0.4 --vary capture=false --set slots=20 --tx-gain -45"
    (drowned,) = swept("irsa", weak, tmp_path)
    assert (drowned["loss"], drowned["loss_theory"] < 0.3) == (1, True)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "point"), [("feedback", "--receivers 8"), ("feedback-loss", "--vary sim.frame_loss=0")]
)
def test_collided_acks_beat_polling(name, point, tmp_path):
    rows = swept(name, f"{point} --set bytes=4000", tmp_path)
    goodput_bps = {row["feedback"]: row["goodput_bps"] for row in rows}
    assert list(goodput_bps) == ["collision", "poll", "block", "nack"]
    assert goodput_bps["collision"] > goodput_bps["poll"] > 0


@pytest.mark.parametrize(
    "link", [*slow({"frame_loss": 1}), {"snr_db": 25}], ids=["frames", "replies"]
)
@pytest.mark.parametrize("name", ["average", *slow("vote")])
def test_success_falls_when_nothing_is_heard(name, link, tmp_path):
    """Either every frame is lost, or the replies lie 35 dB under the noise."""
    write_lab(tmp_path, {"sim": link, "nodes": {f"n{number}": {} for number in range(3)}})
    example = ("--import", ROOT / f"examples/{name}.py", "--experiment", name, "--set", "rounds=4")
    weak = ("--no-power-control", "--level-db", -60, "--seed", 1)
    outcome = cli_json("run", *example, *weak, cwd=tmp_path)["outcome"]
    if name == "average":
        assert outcome["error"] == pytest.approx(1 / 9)
    else:
        assert outcome["agreement"] < 0.5 + 4 * 0.5 / np.sqrt(4 * 128)
