"""A small typed client of the REST API.

with Client("http://127.0.0.1:8000") as client:
    trial = client.start(frames=200, mute=["beta"])
    for result in client.rounds(trial.id):
        print(result.sequence, result.acknowledged)
"""

import base64
import itertools
import json
import math
import os
import ssl
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import quote

import httpx
from typing_extensions import Self

from basestation.local import Where, local_service
from basestation.models import ENDED, LabInfo, Node, Page, Round, RoundOptions, Trial, TrialBrief
from basestation.models.table import Table, flat
from testbed.arguments import as_whole, plain, raw_bytes, real, scalar
from testbed.errors import TestbedError
from testbed.experiments.sending import sendable
from testbed.runtime.files import replacing

__all__ = ["Client", "Node", "Round", "ServiceError", "Trial", "local_lab"]

_POLL_S, _LONGEST_POLL_S = 0.1, 1.0
_PAGE = 1000
_SLOW = httpx.Timeout(30, read=600)
"""For an export, all of whose rounds are checked before the first is sent."""
_POLL_SHARE = 0.1
"""A long wait asks less often, and may overrun by this share: each answer costs the lab's host."""
_PROXY_HINTS = {
    413: "Raise its limit on a request's body.",
    502: "Is `testbed serve` up?",
    503: "Is `testbed serve` up?",
    504: "Is `testbed serve` up?",
}


class ServiceError(TestbedError):
    """The service refused a request, or could not be reached, in which case `status` is None."""

    def __init__(self, message: str, status: int | None = None, field: str | None = None) -> None:
        super().__init__(message)
        self.status = status
        self.field = field
        self.exit_code = 2 if status in (404, 413, 422) else 1


class Client:
    """`url` is the console's, with any path prefix.

    `token` defaults to the environment's TESTBED_TOKEN. On loopback none is needed.
    """

    def __init__(self, url: str = "http://127.0.0.1:8000", token: str | None = None) -> None:
        token = (token or os.environ.get("TESTBED_TOKEN") or "").strip()
        if not (token.isascii() and token.isprintable()):
            raise ServiceError("the token has characters that none can have. Copy it again.", 401)
        self._http = httpx.Client(
            base_url=f"{url.rstrip('/')}/api/v1",
            headers={"Authorization": f"Bearer {token}"} if token else {},
            timeout=30,
            trust_env=False,  # A campus proxy cannot reach a lab's basestation.
            verify=_authorities() if url.lower().startswith("https:") else True,
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Close the connection."""
        self._http.close()

    def start(self, *, idempotency_key: str | None = None, **options: Any) -> Trial:
        """Queue a trial. `options` are those of the request body, such as `frames` and `mute`."""
        return self._queue("/trials", options | {"idempotency_key": idempotency_key})

    def send(self, name: str, content: bytes, **options: Any) -> Trial:
        """Queue the reliable multicast of a file."""
        encoded = base64.b64encode(raw_bytes("content", content)).decode()
        return self._queue("/sends", options | {"name": name, "content": encoded})

    def relay(self, **options: Any) -> Trial:
        """Queue an XOR exchange between two nodes."""
        return self._queue("/relays", options)

    def trial(self, trial_id: str) -> Trial:
        """A trial as it stands."""
        return Trial.model_validate(self._call("GET", self._path(trial_id)))

    def wait(self, trial_id: str, timeout_s: float | None = None) -> Trial:
        """The trial once it is done, failed or cancelled. Raises TimeoutError."""
        began = time.monotonic()
        while (trial := self.trial(trial_id)).state not in ENDED:
            waited_s = time.monotonic() - began
            if timeout_s is not None and waited_s > real("timeout_s", timeout_s):
                raise TimeoutError(f"trial {trial_id} is still {trial.state}")
            time.sleep(min(max(_POLL_S, _POLL_SHARE * waited_s), _LONGEST_POLL_S))
        return trial

    def rounds(self, trial_id: str) -> Iterator[Round]:
        """Every round in order, following the trial live until it ends."""
        offset = 0
        while True:
            ended = self.trial(trial_id).state in ENDED
            query = {"offset": offset, "limit": 500}
            page = Page[Round](**self._call("GET", f"{self._path(trial_id)}/frames", params=query))
            yield from page.items
            offset += len(page.items)
            if offset >= page.total:
                if ended:
                    return
                time.sleep(_POLL_S)

    def cancel(self, trial_id: str) -> Trial:
        """Stop a trial, and keep the rounds that are done."""
        return Trial.model_validate(self._call("POST", f"{self._path(trial_id)}/cancel"))

    def trials(
        self,
        *,
        label: str | None = None,
        user: str | None = None,
        kind: str | None = None,
        state: str | None = None,
    ) -> list[TrialBrief]:
        """All that match, newest first."""
        found: dict[str, TrialBrief] = {}
        for offset in itertools.count(0, _PAGE):
            page = self._page(offset, _PAGE, label=label, user=user, kind=kind, state=state)
            found |= {each.id: each for each in page.items}
            if offset + _PAGE >= page.total:
                break
        return list(found.values())

    def label(self, trial_id: str, label: str | None) -> Trial:
        """Give one of your trials a label, or with None take it off."""
        body = {"label": scalar(label)}
        return Trial.model_validate(self._call("PATCH", self._path(trial_id), json=body))

    def rerun(self, trial_id: str) -> Trial:
        """Queue anyone's trial again, with its seed. The notes say what has changed since."""
        return Trial.model_validate(self._call("POST", f"{self._path(trial_id)}/rerun"))

    def delete(self, trial_id: str) -> None:
        """Delete one of your trials that has ended, with its rounds and its recording."""
        self._call("DELETE", self._path(trial_id), timeout=None)

    def table(self, *ids: str, as_recorded: bool = False) -> list[dict[str, Any]]:
        """A flat row for each round and receiver of those trials, as for `pandas.DataFrame`.

        Arrays, complex numbers and bytes are text, unless `as_recorded`.
        """
        if not ids:
            return []
        with self._exported(ids) as table:
            names = table.columns.names
            cells = table.rows if as_recorded else table.converted(flat)
            return [dict(zip(names, row, strict=True)) for row in cells]

    def capture(self, trial_id: str, path: Where) -> Path:
        """Save a trial's ACK windows as a SigMF archive. In a folder it is named by the id."""
        path = Path(path) / f"{scalar(trial_id)}.sigmf" if Path(path).is_dir() else Path(path)
        with self._stream("GET", f"{self._path(trial_id)}/capture") as got, replacing(path) as file:
            file.writelines(got.iter_bytes())
        return path

    def nodes(self) -> list[Node]:
        """Every node of the lab, as last seen."""
        return Page[Node](**self._call("GET", "/nodes")).items

    def reload(self) -> None:
        """Have the service read its lab and its imports again, once no trial is running."""
        self._call("POST", "/reload", timeout=None)

    def problem(self) -> str | None:
        """Why no trial can start, such as a lost board. None while the lab works."""
        return LabInfo(**self._call("GET", "/lab")).problem

    def _queue(self, path: str, options: dict[str, Any]) -> Trial:
        key = scalar(options.pop("idempotency_key", None))
        headers = {} if key in (None, "") else {"Idempotency-Key": str(key)}
        body = {name: _for_json(name, value) for name, value in options.items()}
        if isinstance(given := options.get("options"), Mapping):
            body["options"], typed = sendable(given)
            body |= {"set": typed | body.get("set", {})} if typed else {}
        # Escaped to ASCII, so that the service can name a field whose text is not valid Unicode.
        content, headers["Content-Type"] = json.dumps(body), "application/json"
        return Trial.model_validate(self._call("POST", path, content=content, headers=headers))

    def _page(self, offset: int, limit: int, **filters: str | None) -> Page[TrialBrief]:
        query = {name: scalar(value) for name, value in filters.items() if value is not None}
        query |= {"offset": offset, "limit": limit}
        return Page[TrialBrief](**self._call("GET", "/trials", params=query))

    @contextmanager
    def _exported(self, ids: Sequence[str]) -> Iterator[Table]:
        """The table of those trials, whose rows come as they are read."""
        body = {"ids": [str(scalar(each)) for each in ids], "format": "jsonl"}
        with self._stream("POST", "/exports", json=body, timeout=_SLOW) as response:
            lines = map(_line_of_export, response.iter_lines())
            yield Table.from_json(next(lines), lines)

    def _call(self, method: str, path: str, **arguments: Any) -> Any:
        with self._stream(method, path, **arguments) as response:
            try:
                return None if response.status_code == 204 else json.loads(response.read())
            except ValueError:
                raise _foreign(self._http.base_url, response) from None

    @contextmanager
    def _stream(self, method: str, path: str, **arguments: Any) -> Iterator[httpx.Response]:
        url = self._http.base_url
        try:
            with self._http.stream(method, path, **arguments) as response:
                if not response.is_success:
                    raise _refusal(url, response)
                yield response
        except httpx.HTTPError as error:
            raise ServiceError(f"cannot reach {url}: {error}. Is `testbed serve` up?") from None

    @staticmethod
    def _path(trial_id: str) -> str:
        return f"/trials/{quote(str(scalar(trial_id)), safe='', errors='replace')}"


@contextmanager
def local_lab(
    config: Where | None = None,
    *,
    simulate: bool = False,
    emulate: bool = False,
    imports: Where | Iterable[Where] = (),
    data: Where | None = None,
) -> Iterator[Client]:
    """A client of a new `testbed serve`, which is gone on leaving, however this process ends.

    The arguments are that command's flags. Its trials go in a temporary folder, unless `data`
    names one. A lab with deployed nodes needs the `data` that holds their keys. If one of its
    files is edited, the next trial runs the new one.

    >>> with local_lab(simulate=True) as client:
    ...     client.wait(client.start(frames=2, receivers=["alpha"]).id).summary.delivered
    2
    """
    names = [imports] if isinstance(imports, str | os.PathLike) else imports
    service = local_service(config, simulate, emulate, [os.fspath(name) for name in names], data)
    with service as url, Client(url) as client:
        yield client


def _for_json(name: str, given: Any) -> Any:
    """An option as the service takes it, which is strict about JSON's types."""
    if name == "options":
        return given
    value = as_whole(plain(given))
    if name in ("receivers", "mute") and isinstance(value, str):
        return [value]
    field = RoundOptions.model_fields.get(name)
    if field and field.annotation is bool and value in (0, 1):  # MATLAB's logicals load as these.
        return bool(value)
    if isinstance(value, float) and not math.isfinite(value):
        raise ServiceError(f"{name} is {value}. Give a finite number.", 422, name)
    return value


def _line_of_export(text: str) -> Any:
    """An export that cannot go on ends with a line that says why."""
    line = json.loads(text)
    if isinstance(line, dict) and (error := line.get("error")):
        raise ServiceError(error["message"], error["status"])
    return line


def _authorities() -> ssl.SSLContext:
    """httpx's own, and this host's, which may hold a campus's. SSL_CERT_FILE names others."""
    context = httpx.create_ssl_context(trust_env=False)
    context.load_default_certs()
    return context


def _refusal(url: httpx.URL, response: httpx.Response) -> ServiceError:
    try:
        problem = json.loads(response.read())["error"]
        return ServiceError(problem["message"], response.status_code, problem["field"])
    except (ValueError, KeyError, TypeError):
        return _foreign(url, response)


def _foreign(url: httpx.URL, response: httpx.Response) -> ServiceError:
    """The error for an answer that is not the service's."""
    if response.has_redirect_location:
        target = response.headers["Location"]
        return ServiceError(f"{url} redirects to {target}. Check the URL, and its http or https.")
    if hint := _PROXY_HINTS.get(response.status_code):
        status = f"{response.status_code} {response.reason_phrase}"
        return ServiceError(f"the proxy at {url} answered {status}. {hint}")
    return ServiceError(f"{url} is not a collision-testbed. Check the URL.")
