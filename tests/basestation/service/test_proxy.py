"""Behind nginx, with TLS and a public name. test_console.py has the browser's side."""

import json
import re
import ssl
import subprocess
from contextlib import closing
from types import SimpleNamespace

import httpx
import pytest

from basestation.client import Client, ServiceError
from basestation.service.web.public import PublicUrl
from testbed.errors import InputError
from tests.support.labs import cli, sim_lab
from tests.support.proxy import PREFIX, ReservedPort, documented_block, nginx
from tests.support.service import Service

NAME = "lab.example.test"
"""Only ever sent as a header, and never looked up."""
ORIGIN = f"https://{NAME}"
TRIALS = "/api/v1/trials"
BLOCKS = {
    "documented": documented_block,
    # nginx's defaults, which give the service's own address as Host. The prefix is taken off.
    "bare": lambda: f"location {PREFIX}/ {{ proxy_pass http://127.0.0.1:8000/; }}",
}


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    folder = tmp_path_factory.mktemp("proxied")
    request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=lab"
    request += " -addext subjectAltName=IP:127.0.0.1 -keyout key.pem -out cert.pem"
    subprocess.run(["openssl", *request.split()], cwd=folder, capture_output=True, check=True)
    with Service(folder, sim_lab(1), "--public-url", f"{ORIGIN}{PREFIX}/") as up:
        yield up


@pytest.fixture(scope="module", params=BLOCKS)
def site(service, request):
    folder = service.folder
    token = (folder / "testbed-data/token").read_text().strip()
    tls = f"ssl_certificate {folder}/cert.pem; ssl_certificate_key {folder}/key.pem;"
    headers = {"Host": NAME, "Origin": ORIGIN, "Authorization": f"Bearer {token}"}
    trust = ssl.create_default_context(cafile=folder / "cert.pem")
    with (
        closing(ReservedPort()) as port,
        nginx(port, service, tls + BLOCKS[request.param](), "ssl"),
        httpx.Client(
            base_url=(root := f"https://127.0.0.1:{port.number}"),
            headers=headers,
            verify=trust,
            timeout=120,
            trust_env=False,
        ) as http,
    ):
        yield SimpleNamespace(http=http, url=root + PREFIX, token=token, block=request.param)


def test_location_and_events_while_the_trial_runs(site):
    location = site.http.post(PREFIX + TRIALS, json={"frames": 10**6}).headers["Location"]
    running = site.http.get(location).json()["id"]
    assert location == f"{PREFIX}{TRIALS}/{running}"
    # A queued trial has one short event to send, which a proxy that buffers would keep.
    queued = site.http.post(PREFIX + TRIALS, json={"frames": 2}).headers["Location"]
    with site.http.stream("GET", f"{queued}/events") as response:
        lines = response.iter_lines()
        first = next(line for line in lines if line.startswith("data: "))
        assert json.loads(first.removeprefix("data: "))["state"] == "queued"
        site.http.post(f"{location}/cancel")
        assert [line for line in lines if line.startswith("id: ")] == ["id: 0", "id: 1"]


def test_every_link_stays_under_the_prefix(site):
    page = site.http.get(f"{PREFIX}/docs").text
    links = re.findall(r"""(?:href=|src=|url: )["']([^"']+)""", page)
    assert len(links) == 4
    assert {site.http.get(link).status_code for link in links} == {200}
    assert site.http.get(f"{PREFIX}/openapi.json").json()["servers"] == [{"url": PREFIX}]
    redirect = site.http.get(f"{PREFIX}{TRIALS}/?limit=1")
    assert redirect.headers["Location"] == f"{PREFIX}{TRIALS}?limit=1"
    assert f"see {PREFIX}/docs" in site.http.get(f"{PREFIX}/nothing").json()["error"]["message"]


def test_the_client(site, service, monkeypatch):
    with Client(site.url, site.token) as client, pytest.raises(ServiceError, match="certificate"):
        client.nodes()
    monkeypatch.setenv("SSL_CERT_FILE", str(service.folder / "cert.pem"))
    with Client(site.url, site.token) as client:
        assert [r.acknowledged for r in client.rounds(client.start(frames=2).id)] == [["n1"]] * 2
        # Over nginx's default limit of 1 MB, and the service's for any other route.
        says = {"documented": "no node 'n2'", "bare": "the proxy .* answered 413"}[site.block]
        with pytest.raises(ServiceError, match=says):
            client.send("large", bytes(1 << 20), mute=["n2"])


@pytest.mark.parametrize("path", [TRIALS, PREFIX + TRIALS])
@pytest.mark.parametrize(
    ("headers", "status", "field"),
    [
        ({"Host": NAME, "Origin": ORIGIN}, 401, "Authorization"),
        ({}, 401, "Authorization"),
        ({"Host": NAME, "Origin": f"http://{NAME}"}, 403, "Origin"),
        ({"Host": NAME, "Origin": f"{ORIGIN}:8443"}, 403, "Origin"),
        ({"Host": NAME, "Origin": f"{ORIGIN}.other.test"}, 403, "Origin"),
        ({"Origin": "https://other.test", "X-Forwarded-Host": "other.test"}, 403, "Origin"),
        ({"Host": "other.test", "Origin": ORIGIN, "X-Forwarded-Host": NAME}, 403, "Host"),
        ({"Host": f"{NAME}:8443"}, 403, "Host"),
    ],
)
def test_a_public_address_needs_the_token_and_admits_no_other(
    service, path, headers, status, field
):
    response = service.http.post(path, headers=headers)
    assert (response.status_code, response.json()["error"]["field"]) == (status, field)


@pytest.mark.parametrize(
    ("typed", "read"),
    [
        (" HTTPS://Lab.Example.test:443/My/lab// ", "https://lab.example.test/My/lab/"),
        ("http://[0::1]:8080", "http://[::1]:8080/"),
        ("https://hub.test/user/a@b.test/proxy/8000", "https://hub.test/user/a@b.test/proxy/8000/"),
    ],
)
def test_an_address_is_read_as_a_browser_would_write_it(typed, read):
    assert str(PublicUrl.parse(typed)) == read


@pytest.mark.parametrize(
    ("typed", "says"),
    [
        ("/testbed", "must begin with http"),
        ("lab.test/testbed", "must begin with http"),
        ("https://me:secret@lab.test/", "no user name"),
        ("https://lab.test:99999/", "not a host"),
        ("http://0.0.0.0:8000/", "no browser"),
        ("https://lab.test/a?b", "each part"),
        ("https://lab.test/a/../b", "each part"),
        ("https://lab.test//a", "each part"),
        ("https://lab.test/a'b", "each part"),
        ("https://lab.test/api", "cannot begin with /api"),
        pytest.param(f"https://lab.test/{'a' * 500}", "over 500", id="long"),
    ],
)
def test_a_bad_address_is_refused(typed, says):
    with pytest.raises(InputError, match=says):
        PublicUrl.parse(typed)


def test_a_bad_address_starts_nothing(tmp_path):
    assert "--public-url" in cli("serve", "--public-url", "", cwd=tmp_path, code=2).stderr
    assert not list(tmp_path.iterdir())
