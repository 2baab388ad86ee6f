"""Downloads of a trial that is deleted meanwhile, or whose recording a full disk left open."""

import errno
import io
import json
import tarfile
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import httpx
import pytest
from fastapi import HTTPException

from basestation.client import Client, ServiceError
from basestation.service.stored import tables
from basestation.service.stored.database import StoreError
from basestation.service.stored.folder import DataFolder
from basestation.service.stored.store import Store
from basestation.service.web import exports
from basestation.service.web.routes.results import trial_capture
from tests.support.stored import store_trial


@pytest.mark.parametrize(
    "read",
    [
        lambda store, trial: store.rounds(trial.id, 0, 1),
        lambda store, trial: store.check_rounds(trial.id, 1),
        lambda store, trial: store.recorded(trial.id, 1, 1),
        lambda store, trial: store.evidence(trial.id, 0),
        lambda store, trial: store.sample_rate_hz(trial.id),
        lambda store, trial: store.cancel(trial.id),
    ],
)
def test_a_trial_that_was_deleted_is_not_called_damaged(tmp_path, read):
    store, trial = Store(tmp_path), store_trial(tmp_path, [{}])
    store.delete(trial.id)
    with pytest.raises(StoreError, match=f"trial {trial.id} was deleted") as raised:
        read(store, trial)
    assert (raised.value.status, raised.value.exit_code) == (404, 2)


def test_rounds_that_a_trial_has_lost_are_damage(tmp_path):
    store, trial = Store(tmp_path), store_trial(tmp_path, [{}])
    with store.writing() as db:
        db.execute("DELETE FROM rounds")
    with pytest.raises(StoreError, match="is damaged"):
        tables.of_one(store, trial)


@pytest.mark.parametrize("form", ["as_csv", "as_json_lines"])
def test_an_export_whose_trial_is_deleted_says_so_and_fails(tmp_path, form):
    store, trial = Store(tmp_path), store_trial(tmp_path, [{"x": 1}])
    pieces = getattr(tables.of_many(store, [trial]), form)()
    sent = next(pieces)
    store.delete(trial.id)
    sent += next(pieces)
    assert "was deleted" in sent.splitlines()[-1]
    with pytest.raises(StoreError):
        next(pieces)
    if form == "as_json_lines":
        client, transport = Client(), httpx.MockTransport(lambda _: httpx.Response(200, text=sent))
        client._http = httpx.Client(base_url="http://127.0.0.1", transport=transport)
        with pytest.raises(ServiceError, match="was deleted") as raised:
            client.table(trial.id)
        assert raised.value.status == 404


def test_an_archive_is_whole_if_its_files_are_deleted_meanwhile(tmp_path):
    paths = [tmp_path / "meta", tmp_path / "data"]
    for path in paths:
        path.write_text(path.name)
    pieces = exports.archive("t", paths)
    for path in paths:
        path.unlink()
    with tarfile.open(fileobj=io.BytesIO(b"".join(pieces))) as archive:
        assert [archive.extractfile(member).read() for member in archive] == [b"meta", b"data"]


@pytest.fixture
def left_open(tmp_path):
    """A trial of 500 rounds whose recording has a journal of 501 windows, and no metadata."""
    folder, trial = DataFolder(tmp_path), store_trial(tmp_path, [{}] * 500)
    folder.captures.mkdir()
    windows = [
        [{}, {"core:sample_start": n, "core:sample_count": 1, "collision:sequence": n}]
        for n in range(501)
    ]
    lines = "".join(json.dumps(line) + "\n" for line in [{}, *windows])
    (folder.captures / f"{trial.id}.journal").write_text(lines)
    (folder.captures / f"{trial.id}.sigmf-data").write_bytes(bytes(8 * 501))
    return trial, SimpleNamespace(folder=folder)


def test_a_recording_that_was_left_open_is_finished_for_all_who_ask_at_once(left_open):
    trial, service = left_open
    with ThreadPoolExecutor(4) as pool:
        answers = list(pool.map(lambda _: trial_capture(trial, service), range(4)))
    assert [answer.status_code for answer in answers] == [200] * 4
    meta, data = service.folder.capture_files(trial.id)
    assert len(json.loads(meta.read_text())["annotations"]) == data.stat().st_size / 8 == 500


def test_while_the_disk_is_full_that_is_the_answer(left_open, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("basestation.service.stored.tidy.seal", refuse)
    with pytest.raises(HTTPException, match=r"507: .* is kept.* Free some space"):
        trial_capture(*left_open)
