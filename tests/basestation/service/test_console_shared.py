"""The console over a campaign: behind nginx with a prefix and a token, on a troubled lab."""

import os
import signal

import pytest

from basestation.client import Client
from tests.support.browser import SMALL, chromium, new_page, signed_in, wait_until_in_view
from tests.support.labs import cli, eventually
from tests.support.proxy import proxied_service

pytestmark = pytest.mark.slow
TOKEN = "a+b/c=="
NAMES = [f"rooftop-north-{number:02}" for number in (1, 2, 3)]


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("campaign")
    (folder / "testbed-data").mkdir()
    (folder / "testbed-data/token").write_text(TOKEN)
    lab = {"nodes": dict.fromkeys(NAMES[:2]) | {NAMES[2]: {"sim": {"frame_loss": 1}}}}
    # Off loopback it asks for its token.
    with (
        proxied_service(folder, lab, "--host", "0.0.0.0") as (service, url),
        Client(url, TOKEN) as owner,
        chromium() as service.browser,
    ):
        service.public, service.owner = url, owner
        options = {"payload_bytes": 0, "mute": [NAMES[1]], "label": "<b>long</b>"}
        service.long = owner.wait(owner.start(frames=1070, **options).id)
        for _ in range(10):
            owner.wait(owner.start(frames=3).id)
        yield service


def logged_in(site, place="", token=TOKEN, **options):
    return signed_in(site.browser, site.public, token, place, **options)


def test_tokens_in_the_console_and_on_the_apis_page(site):
    with new_page(site.browser, site.public) as (page, _):
        for wrong in ("wrong", "fälsch\N{SNOWMAN}"):
            page.locator("#login input:focus").fill(wrong)
            page.get_by_role("button", name="Continue").click()
            page.get_by_text("That token is not right.").wait_for()
        page.goto(f"{site.public}/docs")
        page.get_by_role("button", name="Authorize").first.click()
        page.locator(".modal-ux input").fill(TOKEN)
        page.locator(".modal-ux .authorize").click()
        page.locator(".modal-ux .btn-done").click()
        for name in ("Start Trial", "Start Send", "Start Relay"):
            block = page.locator(".opblock", has=page.get_by_text(name, exact=True))
            block.get_by_text(name, exact=True).dispatch_event("click")
            block.get_by_role("button", name="Try it out").click()
            with page.expect_response(lambda got: got.request.method == "POST") as started:
                block.get_by_role("button", name="Execute").click()
            assert started.value.status == 202
            site.owner.cancel(started.value.json()["id"])


def test_a_link_to_an_old_trial_shows_it_whole_even_on_a_small_phone(site):
    with logged_in(site, f"trials/{site.long.id}/1060/", viewport=SMALL) as page:
        page.get_by_role("heading", name="Round 1060").wait_for()
        wait_until_in_view(page, "#round h2")
        assert "<b>long</b>" in page.locator("#history [aria-current]").inner_text()
        for words in ("1,070 rounds asked for", f"{NAMES[1]} muted", "By the lab's owner"):
            assert words in page.locator("#trial").inner_text()
        assert "it did not hear the frame" in page.locator("#round").inner_text()
        assert set(NAMES) <= set(page.locator("#round svg text").all_text_contents())
        assert page.get_by_label("Open round 1060").inner_text() == "1060"
        is_cut = "cells => cells.some((cell) => cell.scrollWidth > cell.clientWidth)"
        assert not page.locator(".grid tbody th").evaluate_all(is_cut)
        assert page.evaluate("document.documentElement.scrollWidth") <= SMALL["width"]
        page.goto(f"{site.public}#trials/{site.long.id}/5000")
        page.get_by_text("There is no round 5000. This trial has 1,070 rounds").wait_for()
        page.goto(f"{site.public}#trials/never")
        page.get_by_text("There is no such trial").wait_for()


def test_nothing_in_use_is_rebuilt_and_a_double_click_starts_one_trial(site):
    before = len(site.owner.trials())
    with logged_in(site) as page:
        page.get_by_label("Rounds").fill("1000000")
        page.get_by_role("button", name="Start trial").dblclick(delay=120)
        page.get_by_label("Open round").first.wait_for()
        assert len(site.owner.trials()) == before + 1
        running = site.owner.trials(state="running")[0].id
        entries = page.locator("#history li a").element_handles()
        text = entries[0].inner_text()
        eventually(lambda: entries[0].inner_text() != text)
        assert all(entry.evaluate("link => link.isConnected") for entry in entries)
        page.goto(f"{site.public}#trials/{running}/0")
        page.get_by_role("button", name="Next").focus()
        for number in (1, 2, 3):
            page.keyboard.press("Enter")
            page.get_by_role("heading", name=f"Round {number}").wait_for()
        page.get_by_role("button", name="Cancel").click()
        page.locator("#trial .state.cancelled").wait_for()


def test_a_frozen_service_is_noticed_in_view_and_the_notice_goes(site):
    with logged_in(site, f"trials/{site.long.id}/3", viewport=SMALL) as page:
        page.get_by_role("heading", name="Round 3").wait_for()
        os.kill(site.process.pid, signal.SIGSTOP)
        try:
            page.get_by_text("The service does not answer").wait_for()
            wait_until_in_view(page, "#offline")
        finally:
            os.kill(site.process.pid, signal.SIGCONT)
        page.locator("#offline").wait_for(state="hidden")
        assert page.locator("#failure").is_hidden()


def test_trouble_is_marked_and_refusals_stand_by_their_fields(site):
    options = {"frames": 30, "seed": 1, "decoder": "majority", "reply_probability": 0.5}
    wrong = site.owner.wait(site.owner.start(**options).id).summary
    with logged_in(site) as page:
        entry = page.locator("#history li").first
        assert f"⚠ {wrong.false_acks} false ACK" in entry.inner_text()
        assert "50 % chance of a reply" in entry.inner_text()
        deaf = page.locator("#lab tbody tr", has_text=NAMES[2]).inner_text()
        assert all(words in deaf for words in ("in trouble", "never", "does not hear"))
        assert f"In trouble: {NAMES[2]}." in page.locator("#lab h2").inner_text()
        os.kill(site.pid_of(f"agent={NAMES[0]}"), signal.SIGKILL)
        page.locator("#lab tbody tr", has_text=NAMES[0]).get_by_text(
            "connection was lost"
        ).wait_for()
        page.get_by_label("Seed").fill(str(2**60))
        start = page.get_by_role("button", name="Start trial")
        # While the button ignores clicks it says so, and the corrected form is then taken.
        assert start.evaluate("button => (button.click(), button.ariaDisabled)") == "true"
        refusal = page.locator("label:has([name=seed]) + #refusal")
        assert refusal.inner_text().startswith("This should be less than")
        page.get_by_label("Seed").fill("")
        page.locator("[name=ack_symbols]").fill(str(2**40))
        start.click()
        page.locator("label:has([name=ack_symbols]) + #refusal").wait_for()


def test_label_rerun_compare_filter_export_and_delete(site):
    token = cli("token", "add", "alice", cwd=site.folder).stdout.strip()
    first = site.owner.wait(site.owner.start(frames=2, coherent=True).id)
    with logged_in(site, f"trials/{first.id}", token) as page:
        page.get_by_role("button", name="Rerun").wait_for()
        assert page.get_by_role("button", name="Delete").is_disabled()
        page.get_by_role("button", name="Rerun").click()
        page.get_by_role("button", name="Delete", disabled=False).wait_for()
        page.once("dialog", lambda dialog: dialog.accept("<i>mine</i>"))
        page.get_by_role("button", name="Label").click()
        page.get_by_role("heading", name="<i>mine</i>").wait_for()
        (mine,) = site.owner.trials(user="alice")
        page.get_by_label(f"Choose {mine.id}").check()
        page.get_by_label("Search").fill("<b>long</b>")
        page.get_by_label(f"Choose {site.long.id}").check()
        with page.expect_download() as download:
            page.get_by_role("button", name="Export 2").click()
        assert len(download.value.path().read_text().splitlines()) == 1 + 3 * (2 + 1070)
        page.get_by_role("button", name="Compare").click()
        page.get_by_role("heading", name="Two trials").wait_for()
        marked = {text.strip("≠ ") for text in page.locator(".differs th").all_inner_texts()}
        assert marked == {"seed", "muted", "align phases", "rounds", "payload bytes"}
        page.locator("#compare").get_by_role("link", name="<i>mine</i>").click()
        page.once("dialog", lambda dialog: dialog.accept())
        page.get_by_role("button", name="Delete").click()
        page.locator("#trial").wait_for(state="hidden")
    assert site.owner.trials(user="alice") == []
