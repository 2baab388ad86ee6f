"""Reliable multicast, aligned phases, the baselines and the relay, on whole labs."""

import base64

import numpy as np
import pytest

from basestation.lab.lab import Lab
from basestation.models import RelayRequest, SendRequest
from testbed.config.lab import Mode
from testbed.errors import InputError
from tests.support.labs import (
    PLUTO,
    USRP,
    board_lab,
    bring_up,
    cli,
    cli_json,
    cli_lines,
    configure,
    run_trial,
    sim_lab,
    write_lab,
)
from tests.support.service import Service


def send(lab, content, **options):
    encoded = base64.b64encode(content).decode()
    return run_trial(lab, SendRequest, name="data.bin", content=encoded, **options)[0]


@pytest.mark.criterion
@pytest.mark.slow
def test_a_file_reaches_seven_lossy_nodes_by_their_acks_alone(target, tmp_path, rng, monkeypatch):
    content, frames = rng.bytes(target.size(20_000, 200_000)), {}
    with Lab(configure(sim_lab(7, sim={"frame_loss": 0.25})), inbox=tmp_path) as lab:
        # No account gets through, so none can play a part.
        monkeypatch.setattr(lab.hub, "session", lambda name: None)
        for repair in ("xor", "repeat"):
            trial = send(lab, content, repair=repair)
            assert (trial.summary.unknown, trial.summary.exact) == (trial.summary.frames, 0)
            assert trial.outcome["delivered"] == list(lab.config.nodes)
            for name in lab.config.nodes:
                assert [path.name for path in (tmp_path / name).iterdir()] == ["data.bin"]
                assert (tmp_path / name / "data.bin").read_bytes() == content
                (tmp_path / name / "data.bin").unlink()
            frames[repair] = trial.summary.frames
    target.record(f"frames for {trial.outcome['chunks']} chunks", frames)
    assert frames["xor"] <= 0.8 * frames["repeat"]


def test_a_dead_receiver_is_named_and_the_others_finish(tmp_path):
    write_lab(tmp_path, sim_lab([{"frame_loss": 0.5}, {"frame_loss": 1}]))
    (tmp_path / "é.txt").write_text("hello")
    done = cli("send", "é.txt", "--fast", "--out", "out", cwd=tmp_path, code=1)
    assert "gave up on n2. For n2, the node does not hear" in done.stderr
    assert done.stdout.startswith("é.txt reached n1, but not n2.")
    assert "n1 delivered" not in done.stdout
    assert [(path.parent.name, path.read_text()) for path in tmp_path.glob("out/*/é.txt")] == [
        ("n1", "hello")
    ]


def test_send_gives_up_on_air_that_never_clears(monkeypatch):
    monkeypatch.setattr("testbed.experiments.send._LONGEST_DOUBT_S", 1.0)
    jammer = {"kind": "tone", "inr_db": 75, "offset": 20e3}
    with bring_up(sim_lab(1, sim={"interference": [jammer]})) as lab:
        trial = send(lab, bytes(5000))
    assert (trial.outcome["gave_up"], trial.summary.uncertain) == (["n1"], trial.summary.frames)


def test_send_and_relay_over_rest(tmp_path):
    with Service(tmp_path, sim_lab(2)) as service:
        client = service.client
        sent = client.wait(client.send("../../escape", b"").id)
        relayed = client.wait(client.relay(bits=600).id)
        refusal = service.http.post("/api/v1/sends", json={"name": "x", "content": "?"})
    assert (sent.kind, sent.outcome["delivered"], "content" in sent.request) == (
        "send",
        ["n1", "n2"],
        False,
    )
    assert (tmp_path / "testbed-data/received/n1/escape").read_bytes() == b""
    assert (relayed.outcome["bits_checked"]["n1"], relayed.outcome["bit_errors"]["n1"]) == (600, 0)
    assert (refusal.status_code, refusal.json()["error"]["field"]) == (422, "content")


def usrp_like(count, **common):
    pairs = zip(np.linspace(-2, 2, count), np.roll(np.linspace(26, 38, count), 3), strict=True)
    return [{"ppm": float(ppm), "snr_db": float(snr_db)} | common for ppm, snr_db in pairs]


@pytest.mark.criterion
def test_coherent_makes_the_majority_decoder_work(target):
    data = sim_lab(usrp_like(7, frame_loss=0.3), basestation={"sim": {"ppm_range": 2}})
    seeds = iter(range(1, 1000))

    def sample(frames):
        trial, _ = run_trial(
            lab, frames=frames, seed=next(seeds), decoder="majority", coherent=True
        )
        summary = trial.summary
        assert summary.delivered > 0.6 * summary.due
        assert (summary.false_acks, summary.frames) == (0, frames)
        assert summary.alignment_rounds >= 3
        return {"inexact": frames - summary.exact, "alignment": summary.alignment_rounds}

    with bring_up(data) as lab:
        counts = target.run(sample, 60, 1000, step=500, inexact=("rounds", 0.02))
        free = run_trial(lab, frames=counts["rounds"] if target.full else 20, decoder="majority")[0]
    inexact = free.summary.frames - free.summary.exact
    target.record("inexact without alignment", f"{inexact} of {free.summary.frames}")
    target.record("alignment rounds", counts["alignment"])
    assert free.summary.exact < free.summary.frames / 2


@pytest.mark.slow
def test_lost_alignment_is_said_and_never_passes_for_sure(tmp_path):
    write_lab(tmp_path, sim_lab(usrp_like(5, allan_deviation=6e-9, frame_loss=0.2)))
    flags = ("--frames", 30, "--seed", 1, "--decoder", "majority", "--coherent", "--save", "out")
    trial = cli_json("run", *flags, cwd=tmp_path)
    assert trial["summary"]["realignments"] > 0
    for name, node in trial["nodes"].items():  # One may lose even more ACKs with their frames.
        note = next(note for note in trial["notes"] if name in note)
        assert ("alignment was lost" in note) == (
            max(node["lost"], key=node["lost"].get) == "misaligned"
        )
    assert sum("alignment was lost" in note for note in trial["notes"]) == 2
    for frame in trial["frames"]:
        assert frame["acknowledged"] == frame["replied"] or frame["reason"] == "misaligned"
    assert (
        cli("decode", tmp_path / "out").stdout.count("misaligned") == trial["summary"]["uncertain"]
    )
    bare = cli_json("run", *flags[:-2], "--no-veto", cwd=tmp_path)
    said = [frame["decoder_said"] for frame in trial["frames"]]
    assert [frame["acknowledged"] for frame in bare["frames"]] == said
    assert bare["summary"]["false_acks"] == trial["summary"]["decoder_false_acks"] > 0
    assert (trial["summary"]["false_acks"], bare["summary"]["vetoed"]) == (0, 0)
    lines = cli_lines("decode", tmp_path / "out", "--no-veto")
    assert [[f"n{i}" for i in line["acknowledged"]] for line in lines] == said


@pytest.mark.parametrize(
    "radio",
    [
        pytest.param(PLUTO, id="pluto", marks=pytest.mark.slow),
        pytest.param(USRP, id="uhd", marks=pytest.mark.uhd),
    ],
)
def test_phase_holds_from_burst_to_burst_on_boards(radio):
    quiet = {"allan_deviation": 1e-10}
    air = {"turnaround": 0.1} if radio is PLUTO else {}
    with bring_up(board_lab(radio, [radio] * 2, **air) | {"sim": quiet}, Mode.EMULATE) as lab:
        _, rounds = run_trial(lab, frames=40, decoder="majority", coherent=True)
    assert all(result.acknowledged == ["n1", "n2"] for result in rounds)
    apart = [np.exp(1j * (r.nodes["n1"].phase_rad - r.nodes["n2"].phase_rad)) for r in rounds]
    assert np.sqrt(np.mean(np.angle(apart) ** 2)) < 0.35


def test_a_radio_that_loses_the_phase_is_refused():
    lab = Lab(configure(board_lab(USRP, [PLUTO | {"separate_los": True}])))
    with pytest.raises(InputError, match="separate_los"):
        run_trial(lab, coherent=True)


def test_every_code_and_decoder_on_a_lab():
    with bring_up(sim_lab(usrp_like(4))) as lab:
        for code, decoder in [
            ("slotted", "joint"),
            ("energy", "joint"),
            ("collision-qpsk", "joint"),
            ("collision-qpsk", "majority"),
            ("auto", "energy"),
            *((f"collision-{name}", "joint") for name in ("8psk", "4pam", "16qam")),
        ]:
            options = {"code": code, "decoder": decoder, "coherent": decoder != "joint"}
            _, rounds = run_trial(lab, frames=4, mute=["n2"], **options)
            assert [r.acknowledged for r in rounds] == [["n1", "n3", "n4"]] * 4, options


@pytest.mark.criterion
@pytest.mark.parametrize("coherent", [False, True])
def test_the_relay_exchanges_10000_bits_at_25_db(coherent, target):
    with bring_up(
        sim_lab([{"snr_db": 25, "ppm": ppm, "frame_loss": 0.1} for ppm in (-25, 25)])
    ) as lab:
        for seed in range(target.size(1, 20)):
            outcome = run_trial(lab, RelayRequest, coherent=coherent, seed=seed)[0].outcome
            assert outcome["bits_checked"] == {"n1": 10_000, "n2": 10_000}
            assert outcome["bit_errors"] == {"n1": 0, "n2": 0}
