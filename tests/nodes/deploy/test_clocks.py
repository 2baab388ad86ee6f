"""Deploying between hosts whose clocks disagree."""

import io
import re
import ssl
import subprocess
import threading
import time
import zipfile
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from nodes.deploy import bundle
from nodes.deploy.host import actions
from nodes.deploy.host.commands import Failure
from tests.nodes.deploy.test_hosts import error_of

DAY_S = 86400
AUTHORITY = """\
[ca]
default_ca = own
[own]
database = issued
serial = serial
new_certs_dir = .
default_md = sha256
policy = any
[any]
commonName = supplied
"""


@pytest.fixture
def index_of_next_year(tmp_path):
    """The port of an index whose certificate, index.pem, holds from 300 days on."""
    for name, text in {"ca.cnf": AUTHORITY, "issued": "", "serial": "01\n"}.items():
        (tmp_path / name).write_text(text)
    start = time.strftime("%Y%m%d%H%M%SZ", time.gmtime(time.time() + 300 * DAY_S))
    for command in (
        "req -new -newkey rsa:2048 -nodes -subj /CN=127.0.0.1 -keyout key.pem -out request.pem",
        "ca -batch -config ca.cnf -selfsign -keyfile key.pem -in request.pem -out index.pem "
        f"-startdate {start} -days 900",
    ):
        subprocess.run(["openssl", *command.split()], cwd=tmp_path, check=True, capture_output=True)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(tmp_path / "index.pem", tmp_path / "key.pem")
    with HTTPServer(("127.0.0.1", 0), BaseHTTPRequestHandler) as server:
        server.socket = context.wrap_socket(server.socket, server_side=True)
        threading.Thread(target=server.serve_forever).start()
        yield server.server_port
        server.shutdown()


@pytest.mark.slow
def test_a_host_that_is_behind_has_its_date_shown_beside_ours(
    start_host, index_of_next_year, tmp_path, monkeypatch
):
    host = start_host()
    host.write_lab({"a": {}})
    host.at_login(
        PIP_CONFIG_FILE="/dev/null",
        PIP_INDEX_URL=f"https://127.0.0.1:{index_of_next_year}/simple",
        PIP_CERT=tmp_path / "index.pem",
        PIP_RETRIES=1,
    )
    true_time = time.time
    monkeypatch.setattr(time, "time", lambda: true_time() + 400 * DAY_S)
    error = error_of(host)
    assert "not yet valid" in error
    shown = re.search(r"Its clock says (.*) UTC, and ours (.*?) UTC.*date -s '\2 UTC'", error)
    assert shown, error
    its, ours = (time.mktime(time.strptime(date, "%Y-%m-%d %H:%M")) for date in shown.groups())
    assert round((ours - its) / DAY_S) == 400


@pytest.mark.parametrize(
    ("said", "behind_s", "advice"),
    [
        ("without --wheels failed: certificate has expired.", -DAY_S, "sudo date"),
        ("without --wheels failed: certificate has expired.", 1, "certificate is at fault"),
        ("without --wheels failed: No matching distribution.", DAY_S, "sudo date"),
        ("without --wheels failed: No matching distribution.", 1, ""),
        ("from --wheels failed: No matching distribution.", DAY_S, ""),
    ],
)
def test_the_clock_is_blamed_only_where_it_may_be_the_cause(said, behind_s, advice):
    added = str(actions._with_dates(Failure(said), behind_s)).removeprefix(said)
    assert advice in added if advice else not added


def test_a_basestation_whose_clock_was_never_set_can_pack_the_agent(monkeypatch):
    monkeypatch.setattr(time, "time", lambda: 60.0)
    packed = bundle.Bundle().archive()
    assert b"import main" in zipfile.ZipFile(io.BytesIO(packed)).read("testbed-agent")
