"""`testbed token`, `lease` and `reload`: a lab that several people use."""

from json import dumps
from typing import TYPE_CHECKING, Annotated

from typer import Argument

from basestation.cli import options as o

if TYPE_CHECKING:
    from pathlib import Path

    from basestation.models import Lease
    from basestation.service.stored.users import Users

_Name = Annotated[str, Argument(help="The user's.")]


def _users(data: "Path") -> "Users":
    from basestation.service.stored.folder import DataFolder
    from basestation.service.stored.users import Users

    return Users(DataFolder(data))


def token_add(name: _Name, data: o.Data = o.DEFAULT_DATA, json: o.Json = False) -> None:
    """Make a user, and print their token. It cannot be shown again.

    Example: testbed token add alice
    """
    is_new = not data.exists()
    o.make_folder(data, "--data")
    if is_new:
        o.say(
            f"Made {data.resolve()}. The token works only for a service that has this --data. "
            "For one that already runs, add the user in its folder."
        )
    token = _users(data).add(name)
    print(dumps({"name": name, "token": token}) if json else token)


def token_list(data: o.Data = o.DEFAULT_DATA, json: o.Json = False) -> None:
    """List the users who have a token.

    Example: testbed token list
    """
    items = [{"name": n, "created_at": at.isoformat()} for n, at in _users(data).names().items()]
    if json:
        print(dumps({"items": items, "total": len(items)}))
    else:
        print("\n".join(item["name"] for item in items) or f"{data} has no users.")


def token_rm(name: _Name, data: o.Data = o.DEFAULT_DATA, json: o.Json = False) -> None:
    """Remove a user's token, at once. Their trials stay.

    Example: testbed token rm alice
    """
    _users(data).remove(name)
    print(dumps({"removed": name}) if json else f"Removed the token of {name}.")


def _show(lease: "Lease", json: bool) -> None:
    words = lease.in_words()
    print(lease.model_dump_json() if json else f"{words if lease.user else words.capitalize()}.")


def lease_take(
    duration: Annotated[str, Argument(help="As 90s, 10min or 2h, from now.")],
    url: o.Url = None,
    data: o.Data = o.DEFAULT_DATA,
    json: o.Json = False,
) -> None:
    """Keep the lab: until then only your trials start, and the others wait.

    Example: testbed lease take 2h
    """
    from basestation.cli.remote import require_service

    with require_service(url, data) as remote:
        _show(remote.take_lease(duration), json)


def lease_release(url: o.Url = None, data: o.Data = o.DEFAULT_DATA, json: o.Json = False) -> None:
    """Give your lease up before its time.

    Example: testbed lease release
    """
    from basestation.cli.remote import require_service

    with require_service(url, data) as remote:
        remote.release_lease()
        _show(remote.lease(), json)


def lease_show(url: o.Url = None, data: o.Data = o.DEFAULT_DATA, json: o.Json = False) -> None:
    """Say who holds the lab, and until when.

    Example: testbed lease show
    """
    from basestation.cli.remote import require_service

    with require_service(url, data) as remote:
        _show(remote.lease(), json)


def reload(url: o.Url = None, data: o.Data = o.DEFAULT_DATA, json: o.Json = False) -> None:
    """Have the service read hardware.yaml and its imports again, between two trials.

    Example: testbed reload
    """
    from basestation.cli.remote import require_service

    with require_service(url, data) as remote:
        outcome = remote.reload_lab()
    if json:
        print(outcome.model_dump_json())
    elif outcome.pending:
        print("The files are in order. The lab is reloaded once the running trial has ended.")
    else:
        print("The lab is reloaded.")
