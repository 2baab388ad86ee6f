"""`doctor --twin`: the file that it writes, and what it says."""

import logging
from dataclasses import replace

import numpy as np
import pytest
import yaml

import testbed
from basestation.doctor.twin.figures import Estimate, LinkFigures
from basestation.doctor.twin.file import TwinFile
from basestation.doctor.twin.listen import Measured, measure
from basestation.doctor.twin.make import write_twin
from basestation.models import Node
from testbed.config.lab import Mode
from testbed.config.loading import find_imports, load_lab
from testbed.errors import TestbedError
from tests.support.labs import (
    PLUTO,
    board_lab,
    bring_up,
    cli_json,
    refusal,
    sim_lab,
    write_lab,
)

SURE = Estimate(1e-3, 1e-5)
LINK = LinkFigures(20.0, 17.0, True, 60e-6, 0.0, -9150.0, 0.5, SURE, SURE, SURE)
LAB = """
Air: {frequency: 915 MHz, network_id: }
imports: mine.py
SIM: {doppler: 5, latency: 50 ms, interference: [{kind: tone}]}
basestation:
  radio: &pluto {driver: pluto, uri: "ip:127.0.0.1:1", tx_gain_db: -30}
  control: "[::1]:5555"
nodes:
  no: {host: pi@one, python: "3.10", radio: {<<: *pluto, serial: 3164E52}, Sim: {ideal: true}}
  "null": {host: two, radio: *pluto, sim: {path_loss_db: 70}}
"""


def twin_of(lab, path, links, **others):
    """Its last finding, and its text with the comments' lines joined."""
    file, measured = (
        TwinFile(path, lab),
        Measured(links, gaps_s=[0.05], gaps_with_reports_s=[0.1], **others),
    )
    findings = write_twin(measured, load_lab(lab), Mode.AS_WRITTEN, file)
    return findings[-1], path.read_text().replace("\n# ", " ")


@pytest.mark.parametrize("name", ["twin.yaml", "other/twin.yaml"])
def test_it_keeps_the_lab_and_replaces_every_sim(name, tmp_path, caplog):
    lab, path = tmp_path / "lab.yaml", tmp_path / name
    lab.write_text(LAB)
    (tmp_path / "mine.py").write_text("")
    for _ in range(2):  # An earlier twin may be replaced.
        finding, text = twin_of(lab, path, {"no": LINK, "null": LINK})
    before = load_lab(lab)
    caplog.clear()
    with caplog.at_level(logging.WARNING):
        twin, *_ = (load_lab(path, mode) for mode in (Mode.AS_WRITTEN, Mode.SIMULATE, Mode.EMULATE))
    assert (finding.ok, caplog.text, twin.air) == (True, "", before.air)
    for (_, old), (_, new) in zip(before.stations(), twin.stations(), strict=True):
        assert old.model_dump(exclude={"sim"}) == new.model_dump(exclude={"sim"})
    assert [each.path for each in find_imports(twin, path, ())] == [tmp_path / "mine.py"]
    for sim in map(twin.impairments, twin.nodes):
        assert (sim.snr_db, sim.downlink_gain_db, sim.ppm) == (20, -3, 10)
        assert (sim.ideal, sim.doppler, sim.path_loss_db) == (False, 0, None)
    assert "Measured on real radios" in text
    assert "Not measured: fading" in text
    assert testbed.simulate(None, lab=path, frames=5, seed=1).summary.delivered == 10


def test_it_says_what_it_lacks(tmp_path):
    lab = write_lab(tmp_path, board_lab(PLUTO, [PLUTO | {"separate_los": True}, PLUTO]))
    odd = replace(LINK, delay_s=2e-3, cfo_hz=1e5, jitter=Estimate(-1e-5, 1e-4))
    lost = {"n2": "it is offline: gone."}
    finding, text = twin_of(lab, tmp_path / "twin.yaml", {"n1": odd}, lost=lost)
    assert (finding.ok, finding.data["unmeasured"]) == (False, ["n2"])
    for words in (
        "n2 was not measured, and has the simulator's defaults. Of it, it is offline",
        "n1's pipeline_delay measured 1 ms, but the key ends at 500 us",
        "only a rough limit: n1's jitter_deg",
        "n1 cannot be coherent",
        "It needs --simulate",
    ):
        assert words in text
        assert words in finding.detail
    assert load_lab(tmp_path / "twin.yaml").impairments("n1").pipeline_delay == 500e-6


@pytest.mark.parametrize("name", ["twin.yaml", "other/twin.yaml"])
def test_it_knows_when_files_are_left_behind(name, tmp_path):
    data = {"requirements": ["numpy>=1.26"], "nodes": {"n1": {"files": ["*.npz"]}, "n2": None}}
    file = TwinFile(tmp_path / name, write_lab(tmp_path, data))
    file.write(file.lab_with({}, {}, load_lab(file.lab_path)), [])
    kept = yaml.safe_load(file.path.read_text())
    assert kept["requirements"] == data["requirements"]
    assert kept["nodes"] == {"n1": {"files": ["*.npz"]}, "n2": {}}
    assert file.has_stranded_files == ("/" in name)


def test_it_overwrites_nothing_but_a_twin(tmp_path):
    lab = write_lab(tmp_path, sim_lab(1))
    (tmp_path / "link.yaml").symlink_to(lab)
    (tmp_path / "notes.txt").write_text("mine")
    for name, words in {
        "hardware.yaml": "would overwrite the lab itself",
        "link.yaml": "would overwrite the lab itself",
        "notes.txt": "exists and is no twin",
        ".": "exists and is no twin",
        "notes.txt/twin.yaml": "--twin cannot write",
    }.items():
        assert words in refusal("doctor", "--twin", name, cwd=tmp_path)


@pytest.mark.slow
def test_the_command_measures_a_lab_and_its_twin_runs(tmp_path):
    """Tolerances are three standard errors or more. The last node is deaf."""
    first = {"snr_db": 38, "ppm": 12, "allan_deviation": 2e-9, "pipeline_delay": 1e-4}
    second = {"snr_db": 14, "ppm": -7, "downlink_gain_db": 5, "filter_db": -20}
    station = {"sim": {"ppm": 2, "frame_lead": 0.03, "report_delay": 0.08, "max_block": 0.008}}
    write_lab(tmp_path, sim_lab([first, second, {"frame_loss": 1}], basestation=station))
    report = cli_json("doctor", "--twin", "twin.yaml", cwd=tmp_path, code=1)
    said = {each["subject"]: each["data"] for each in report["checks"] if each["check"] == "twin"}
    assert said["lab"]["unmeasured"] == ["n3"]
    assert "20 of 20 replies were lost" in said["lab"]["notes"][0]
    twin = load_lab(tmp_path / "twin.yaml")
    ours, one, two = map(twin.impairments, ("basestation", "n1", "n2"))
    assert said["n1"]["snr_db"] == one.snr_db
    assert [one.snr_db, two.snr_db, two.downlink_gain_db] == pytest.approx([38, 14, 5], abs=0.7)
    assert [one.ppm, two.ppm] == pytest.approx([10, -9], abs=0.1)
    assert one.allan_deviation == pytest.approx(2e-9, rel=0.25)
    assert one.pipeline_delay + ours.pipeline_delay == pytest.approx(1e-4, abs=1e-6)
    assert two.filter_db == pytest.approx(-20, abs=1)
    assert (ours.max_block, ours.report_delay) == (0.008, 0.08)
    assert ours.frame_lead == pytest.approx(0.03, abs=0.004)  # Half a block.
    flags = ("-c", "twin.yaml", "--simulate", "--frames", 5)
    assert cli_json("run", *flags, cwd=tmp_path)["summary"]["delivered"] == 15


@pytest.mark.slow
def test_a_node_may_be_offline_so_long_as_one_is_not(monkeypatch):
    def offline(*names):
        missing = [Node(name=name, radio="sim", host=None, error="unplugged.") for name in names]
        monkeypatch.setattr(lab, "wait_for", lambda _: missing)

    with bring_up(sim_lab([{"snr_db": 20}, {}])) as lab:
        offline("n2")
        measured = measure(lab, passes=2)
        offline("n1", "n2")
        with pytest.raises(TestbedError, match=r"no link could be measured.*unplugged"):
            measure(lab)
    assert measured.lost == {"n2": "it is offline: unplugged."}
    assert np.round(measured.links["n1"].snr_db) == 20
