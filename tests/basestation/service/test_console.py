"""The console in headless Chromium."""

from contextlib import contextmanager

import pytest

from tests.support.browser import PHONE, browser_page
from tests.support.labs import sim_lab
from tests.support.proxy import proxied_service
from tests.support.service import Service


@contextmanager
def direct_service(folder, lab):
    with Service(folder, lab) as service:
        yield service, service.url


@pytest.mark.parametrize(
    "serve", [proxied_service, pytest.param(direct_service, marks=pytest.mark.slow)]
)
def test_start_watch_open_cancel_and_download(serve, tmp_path):
    lab = {"nodes": {"alpha": None, "<b>x</b>": None, "quiet": None}}
    with serve(tmp_path, lab) as (_, url), browser_page(url) as (page, problems):
        page.get_by_text("No trials yet").wait_for()
        assert page.locator("#radios").inner_text() == "Simulated radios"
        page.get_by_label("Rounds").fill("12")
        page.get_by_text("Choose receivers").click()
        page.locator("#roles label", has_text="quiet").locator("select").select_option("muted")
        page.get_by_role("button", name="Start trial").click()
        page.locator("#trial .state.done").wait_for()
        page.get_by_label("Open round 11").wait_for()
        rows = ["".join(text.split()) for text in page.locator(".grid tbody tr").all_inner_texts()]
        assert rows == ["alpha" + "●" * 12, "<b>x</b>" + "●" * 12, "quietmuted" + "·" * 12]

        page.locator(".grid tbody tr").first.locator("td").nth(3).click()
        page.get_by_role("heading", name="Round 3").wait_for()
        assert "2 of 3 acknowledged: alpha, <b>x</b>." in page.locator("#round").inner_text()
        assert [
            page.locator(f"#round {shape}.present").count() for shape in ("circle", "rect")
        ] == [2, 2]
        assert page.locator("b", has_text="x").count() == 0
        for button, start in (("CSV", b"sequence,node"), ("SigMF", b"20")):
            with page.expect_download() as download:
                page.get_by_role("button", name=button).click()
            assert download.value.path().read_bytes().startswith(start)

        page.set_viewport_size(PHONE)
        page.get_by_label("Rounds").fill("1000000")
        page.get_by_role("button", name="Start trial").click()
        page.locator("#trial progress").wait_for()
        page.get_by_role("button", name="Cancel").click()
        page.locator("#trial .state.cancelled").wait_for()
        assert page.locator("#history li").count() == 2
        assert page.evaluate("document.documentElement.scrollWidth") <= PHONE["width"]

        page.get_by_role("link", name="API").click()
        page.get_by_text("/api/v1/trials/{trial_id}/cancel").first.wait_for()
        page.get_by_text("/healthz").first.click()
        page.get_by_role("button", name="Try it out").click()
        with page.expect_response(f"{url}/healthz") as health:
            page.get_by_role("button", name="Execute").click()
        assert health.value.json() == {"status": "ok"}
        assert problems == []


@pytest.mark.slow
def test_disagreements_have_shapes_of_their_own_and_the_token_is_asked_for(tmp_path):
    with (
        Service(tmp_path, sim_lab(5), "--host", "0.0.0.0") as service,
        browser_page(service.url) as (page, _),
    ):
        page.locator("#login input").fill((tmp_path / "testbed-data/token").read_text())
        page.get_by_role("button", name="Continue").click()
        for label, value in (("Rounds", "50"), ("Seed", "1")):
            page.get_by_label(label).fill(value)
        page.get_by_label("Decoder").select_option("energy")
        page.locator("[name=code]").select_option("walsh")
        page.get_by_role("button", name="Start trial").click()
        page.get_by_text("reads only the energy code").wait_for()
        page.locator("[name=code]").select_option("auto")
        page.locator("[name=decoder]").select_option("majority")
        page.get_by_label("Chance of a reply").select_option("0.5")
        page.get_by_role("button", name="Start trial").click()
        page.get_by_label("Open round 49").wait_for()
        assert set("".join(page.locator(".grid td").all_inner_texts())) == set("●·✕○")


@pytest.mark.slow
def test_the_form_is_as_it_was_left_after_the_network_was_lost(tmp_path):
    with Service(tmp_path, sim_lab(2)) as service, browser_page(service.url) as (page, _):
        page.locator("[name=code]").select_option("collision")
        page.locator("[name=decoder]").select_option("majority")
        page.get_by_label("Rounds").fill("2")
        page.get_by_text("Choose receivers").click()
        page.locator("#roles select").last.select_option("muted")
        page.context.set_offline(True)
        page.locator("#offline").wait_for()
        page.context.set_offline(False)
        page.locator("#offline").wait_for(state="hidden")
        page.get_by_role("button", name="Start trial").click()
        page.locator("#trial .state.done").wait_for()
        (trial,) = service.http.get("/api/v1/trials").json()["items"]
    asked = trial["request"]
    assert (asked["code"], asked["decoder"], asked["mute"]) == ("collision", "majority", ["n2"])
