"""Replays of what the fast lab has recorded. The contract suite has those of the whole lab."""

import json
import random
import shutil
from contextlib import suppress
from itertools import count, islice

import numpy as np
import pytest
from sigmf import fromfile

import testbed
from testbed.codes.named import CODES
from testbed.config.lab import BASESTATION, Mode
from testbed.decoders import DECODERS
from testbed.errors import InputError, TestbedError
from testbed.experiments.named import NamedExperiment
from testbed.fast.lab import FastLab
from testbed.fast.simulate import Values
from testbed.models.requests import TrialRequest
from testbed.plugins import seeding
from testbed.recording.writer import seal
from testbed.rounds.plan import resolve
from testbed.trial.run import TrialRun
from tests.support.labs import ROOT, cli, configure, refusal, sim_lab


def prepare(folder, experiment, options=None, most_bytes=np.inf, on_round=id, **settings):
    """A trial of three nodes, as `run --fast --save` makes it, and where its values go."""
    config, values = configure(sim_lab(3), Mode.SIMULATE), Values()
    name = experiment and experiment.__name__
    request = TrialRequest(experiment=name, options=options or {}, seed=1, fast=True, **settings)
    seeding.seed_for_trial(1, BASESTATION)
    plan = resolve(request, config, 1, experiment and NamedExperiment.of(experiment))
    lab = FastLab(config, request.coherent)

    def keep(live):
        values.keep(live)
        on_round(live)

    trial = plan.new_trial(config, lab.abilities)
    return TrialRun(lab, plan, trial, keep, folder / "t", most_bytes, values.keep), values


def record(*arguments, **settings):
    with seeding.borrowed():
        run, values = prepare(*arguments, **settings)
        return values.beside(run.run())


class Talk:
    """Rounds to changing receivers, with all that can be seen of each."""

    def __init__(self, rounds: int = 6, symbols: int = 32, word: str = "hello", first: str = "n1"):
        self.rounds, self.symbols, self.word, self.first = rounds, symbols, word, first

    def answer(self, frame):
        mine = frame.rng.uniform(-1, 1, frame.reply_symbols)
        return testbed.Reply(mine, ack=frame.rng.random() < 0.7, report=mine)

    def requests(self):
        for number in range(self.rounds):
            names = [None, [self.first, "n3"], []][number % 3]
            yield testbed.Request(self.word.encode(), self.symbols * (names != []), names)

    def run(self, air):
        for each in air.rounds(self.requests()):
            each.record(
                acknowledged=" ".join(each.acknowledged),
                uncertain=" ".join(each.uncertain),
                seen=[each.gains, each.symbols, each.noise_power, each.reports()],
                times=[each.seconds, each.frame_s, each.reply_s, air.seconds],
                window=each.window and [each.window.samples, each.window.noise_power],
            )
        return air.rng.random()


def listed(result):
    return {name: column.tolist() for name, column in result.values.items()}


@pytest.fixture(scope="module")
def talk(tmp_path_factory):
    folder = tmp_path_factory.mktemp("talk")
    return folder, record(folder, Talk)


@pytest.fixture
def copy(talk, tmp_path):
    return shutil.copytree(talk[0], tmp_path / "copy")


@pytest.fixture
def own_names(monkeypatch):
    """What a test registers goes with it."""
    for registry in (CODES, DECODERS):
        monkeypatch.setattr(registry, "entries", dict(registry.entries))


def assert_replays(path, experiment, live, **others):
    again = testbed.replay(path, experiment, **others)
    np.testing.assert_equal(listed(again), listed(live))
    for field in ("outcome", "summary", "nodes", "notes", "seed"):
        np.testing.assert_equal(getattr(again, field), getattr(live, field))


@pytest.mark.numpy1
@pytest.mark.parametrize("name", ["", "t", "t.sigmf-meta", "t.transcript"])
def test_unchanged_it_gives_what_it_gave_live(talk, name):
    folder, live = talk
    assert live.summary.frames == 6
    assert_replays(folder / name, Talk, live)


@pytest.mark.parametrize(("form", "end"), [("tar", ""), ("gztar", ".gz"), ("zip", ".zip")])
def test_an_archive_is_replayed_as_it_is(talk, tmp_path, form, end):
    made = shutil.make_archive(tmp_path / "a", form, talk[0])
    assert_replays(shutil.move(made, tmp_path / f"a.sigmf{end}"), Talk, talk[1])


def test_other_readers_take_the_recording(talk, tmp_path):
    made = shutil.make_archive(tmp_path / "a", "tar", talk[0].parent, talk[0].name)
    for path in (talk[0] / "t.sigmf-meta", shutil.move(made, tmp_path / "a.sigmf")):
        fromfile(path).validate()
        assert [book.receivers for book, _ in testbed.read_acks(path)] == [3, 2, 3, 2]


class Restless:
    """Its requests depend on the clock and on the collisions so far, and it leaves a stream."""

    def answer(self, frame):
        return testbed.Reply() if frame.rng.random() < 0.5 else None

    def run(self, air):
        heard, times = [], []

        def requests(sizes):
            for size in sizes:
                yield repr([air.seconds, heard[-3:]]).encode().ljust(size)
            times.append([air.seconds, len(heard)])

        for collision in air.rounds(requests([100] * 15)):
            heard.append(len(collision.acknowledged))
            if collision.sequence == 2:
                times.append([air.round(b"between").noise_power, air.seconds])
        air.wait(0.25)
        times.append(air.seconds)
        with suppress(InputError):
            air.round(bytes(5000))
        for stream in range(2):
            sizes = (60 + 200 * (number % 2) for number in count())
            heard += [len(each.acknowledged) for each in islice(air.rounds(requests(sizes)), 4)]
            times.append([stream, air.seconds])
        return {"heard": heard, "times": times}


def test_requests_are_taken_as_far_ahead_and_at_the_same_times(tmp_path):
    live = record(tmp_path, Restless)
    assert live.summary.frames > len(live.outcome["heard"]) + 1
    assert_replays(tmp_path, Restless, live)


class Adder:
    def receive(self, message):
        self.values = np.frombuffer(message)

    def contribute(self):
        return self.values

    def run(self, air):
        names = air.broadcast(air.rng.normal(size=300).tobytes())
        return {"names": names, "seconds": air.seconds} | vars(air.sum(300))


def test_a_broadcast_and_a_sum_are_replayed(tmp_path):
    live = record(tmp_path, Adder, coherent=True)
    assert live.outcome["nodes"] == ["n1", "n2", "n3"]
    assert_replays(tmp_path, Adder, live)


class Gambler:
    """On the fast lab, its nodes draw from the very generators that its `run` does."""

    def __init__(self):
        self.first = self.draw()

    def draw(self):
        return [random.gauss(0, 1), np.random.normal()]  # noqa: NPY002

    def answer(self, frame):
        return testbed.Reply(report=self.draw())

    def run(self, air):
        requests = (repr(self.draw()).encode() for _ in range(5))
        return [self.first, self.draw(), [self.draw() for _ in air.rounds(requests)]]


def test_global_generators_give_what_they_did_and_the_callers_are_left_alone(tmp_path):
    live = record(tmp_path, Gambler)
    before = random.getstate(), np.random.get_state()  # noqa: NPY002
    assert_replays(tmp_path, Gambler, live)
    np.testing.assert_equal((random.getstate(), np.random.get_state()), before)  # noqa: NPY002


def test_fewer_rounds_are_served_with_a_note(talk):
    again = testbed.replay(talk[0], Talk, {"rounds": 4})
    assert again.notes[0] == "This replay asked for 4 of the 6 recorded rounds."
    np.testing.assert_equal(listed(again)["seen"], listed(talk[1])["seen"][:4])


def test_another_class_may_ask_for_the_same_rounds_in_its_own_way(talk):
    class OneByOne(Talk):
        def __init__(self, word: str):
            super().__init__(word=word)

        def run(self, air):
            air.wait(1)
            return [" ".join(air.round(**vars(each)).acknowledged) for each in self.requests()]

    again = testbed.replay(talk[0], OneByOne)
    assert again.outcome == {"value": listed(talk[1])["acknowledged"]}
    assert again.notes[0].startswith("In 1 call, air.wait was not as it was live.")


@pytest.mark.parametrize(
    ("options", "says"),
    [
        ({"rounds": 7}, "asks for round 6, but the recording stops before it"),
        ({"symbols": 8}, "round 0 .* reply_symbols is 8, and was 32"),
        ({"word": "hi"}, "round 0 .* payload has 2 bytes, and had 5"),
        ({"word": "help!"}, "round 0 .* from byte 3 its payload has b'p!', and had b'lo'"),
        ({"first": "n2"}, r"round 1 .* are \['n2', 'n3'\], and were \['n1', 'n3'\]"),
    ],
)
def test_a_round_that_was_not_recorded_stops_it_even_if_run_catches_that(talk, options, says):
    class Stubborn(Talk):
        def run(self, air):
            with suppress(Exception):
                super().run(air)

    for experiment in (Talk, Stubborn):
        with pytest.raises(TestbedError, match=says):
            testbed.replay(talk[0], experiment, options)


def test_an_exception_of_run_passes_out(talk):
    class Faulty(Talk):
        def run(self, air):
            return 1 / 0

    with pytest.raises(ZeroDivisionError):
        testbed.replay(talk[0], Faulty)


class Fussy:
    """Its verdict turns on the last digits of the last samples that it is given."""

    def __init__(self, book):
        self.receivers = book.receivers

    def decode(self, window):
        digits = window.samples[-16:].view(np.uint32).sum()
        return testbed.Verdict([i + 1 for i in range(self.receivers) if digits >> i & 1])


@pytest.mark.usefixtures("own_names")
@pytest.mark.parametrize("veto", [False, True])
def test_another_decoder_gives_what_it_would_have_given_live(tmp_path, veto):
    testbed.register_decoder("fussy")(Fussy)
    settings = {"coherent": veto, "options": {"rounds": 2 if veto else 6}}
    usual = record(tmp_path / "joint", Talk, **settings)
    live = record(tmp_path / "fussy", Talk, decoder="fussy", **settings)
    assert listed(live)["acknowledged"] != listed(usual)["acknowledged"]
    assert bool(live.summary.vetoed) == veto
    assert_replays(tmp_path / "fussy", Talk, live)
    if not veto:  # Aligning goes by the decoder too, and so took other rounds.
        assert_replays(tmp_path / "joint", Talk, live, decoder="fussy")
    assert not testbed.replay(tmp_path / "fussy", Talk, decoder="joint").summary.vetoed


@pytest.mark.usefixtures("own_names")
def test_a_users_code_and_decoder_need_not_be_loaded(tmp_path):
    testbed.register_code("hot", 8)(lambda receivers: np.eye(receivers, 8, dtype=int))
    testbed.register_decoder("fussy")(Fussy)
    live = record(tmp_path, Talk, code="hot", decoder="fussy")
    del CODES.entries["hot"], DECODERS.entries["fussy"]
    again = testbed.replay(tmp_path, Talk)
    np.testing.assert_equal(listed(again), listed(live))
    assert "The fussy decoder is not loaded, so its recorded verdicts stand." in again.notes
    assert testbed.replay(tmp_path, Talk, decoder="joint").summary.exact == 6


def test_a_recording_holds_no_line_of_code_and_nothing_of_the_labs_hosts(tmp_path):
    class Broken(Talk):
        def answer(self, frame):
            return frame.sequence / 0  # A secret.

    assert "A secret" in record(tmp_path, Broken).notes[0]
    text = (tmp_path / "t.transcript").read_text()
    assert ("ZeroDivisionError" in text, "A secret" in text) == (True, False)
    assert list(json.loads(text.splitlines()[0])["trial"]["lab"]) == ["air"]


def test_one_that_the_quota_ended_serves_its_rounds_and_says_why_there_are_no_more(tmp_path):
    live = record(tmp_path, Talk, {"rounds": 30}, most_bytes=40_000)
    kept = int(next(n for n in live.notes if "Recording stopped" in n).split()[4].strip(":"))
    assert sum(file.stat().st_size for file in tmp_path.iterdir()) < 60_000
    with pytest.raises(TestbedError, match=f"round {kept}, .*: the quota is used up"):
        testbed.replay(tmp_path, Talk)
    again = testbed.replay(tmp_path, Talk, {"rounds": kept})
    np.testing.assert_equal(listed(again)["seen"], listed(live)["seen"][:kept])


def test_one_that_was_cancelled_says_so(tmp_path):
    with seeding.borrowed():
        run, _ = prepare(tmp_path, Talk, {"rounds": 90}, on_round=lambda _: run.cancel())
        assert run.run().state == "cancelled"
    with pytest.raises(TestbedError, match="the trial was cancelled"):
        testbed.replay(tmp_path, Talk)


def test_one_that_a_crash_left_open_serves_the_rounds_that_were_sealed(tmp_path):
    def copy_as_it_stands(live):
        if live.frame.sequence == 4:
            shutil.copytree(tmp_path / "live", tmp_path / "left")

    record(tmp_path / "live", Talk, on_round=copy_as_it_stands)
    with (tmp_path / "left/t.transcript").open("a") as transcript:
        transcript.write('{"line":"hea')
    seal(tmp_path / "left/t", rounds=3)
    assert testbed.replay(tmp_path / "left", Talk, {"rounds": 3}).summary.frames == 3
    with pytest.raises(TestbedError, match=r"round 3, .* was interrupted"):
        testbed.replay(tmp_path / "left", Talk)


@pytest.mark.parametrize(
    ("old", "new", "says"),
    [
        ('"id":"', '"id":"x', "is that of another trial"),
        ('"line":"asked"', '"line":"exec"', "line 5 of its transcript is damaged"),
        ('"line":"book"', '"line":"book"}', "line 2 of its transcript is damaged"),
        ('"110"', '"1x0"', "codebook for 3 receivers is damaged"),
        ('"coherent":false', '"coherent":[]', "its request is damaged"),
        ('"symbols":"', '"symbols":"AAAA', "round 0 is damaged"),
        ('"decoder_said":[', '"decoder_said":[9],"other":[', "round 0 is damaged"),
        ("<f8", "|O", "round 0 is damaged"),
    ],
)
def test_a_damaged_transcript_gets_one_line(copy, old, new, says):
    text = (copy / "t.transcript").read_text()
    (copy / "t.transcript").write_text(text.replace(old, new, 1))
    with pytest.raises(InputError, match=says) as refused:
        testbed.replay(copy, Talk)
    assert "\n" not in str(refused.value)


def test_the_command_says_what_a_file_lacks(copy, tmp_path):
    assert "Load one of your own with --import" in refusal("replay", copy, cwd=tmp_path)
    (copy / "t.transcript").unlink()
    assert ".transcript file is missing" in refusal("replay", copy, cwd=tmp_path)
    record(tmp_path / "plain", None, frames=1)
    assert len(list((tmp_path / "plain").iterdir())) == 2
    assert "only a trial with --experiment" in refusal("replay", "plain", cwd=tmp_path)
    assert "no ACK annotations" in refusal("replay", ROOT / "README.md", cwd=tmp_path)
    assert "does not exist" in refusal("replay", "absent", cwd=tmp_path)


@pytest.mark.parametrize("release", ["0.1.0", "0.2.0", "0.2.0+021621a", "0.3.0"])
def test_a_recording_of_an_earlier_release_says_what_it_lacks(release, tmp_path):
    captures = ROOT / "tests/releases" / release / "testbed-data/captures"
    assert "lacks the requests, symbols" in refusal("replay", captures, cwd=tmp_path)


@pytest.mark.slow
def test_the_command_prints_what_run_did_and_fails_as_it_would(tmp_path):
    mine = ("--import", ROOT / "tests/support/protocols.py")
    words = "run --fast --experiment average --set rounds=3 --save saved"
    live = cli(*words.split(), *mine, cwd=tmp_path)
    assert cli("replay", "saved", *mine, cwd=tmp_path).stdout == live.stdout
    stopped = cli("replay", "saved", *mine, "--set", "rounds=4", cwd=tmp_path, code=1)
    assert "3 of 3 rounds exact" in stopped.stdout
    assert stopped.stderr.splitlines()[-1].startswith("error: run asks for round 3, but")
