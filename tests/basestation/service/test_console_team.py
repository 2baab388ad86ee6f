"""The console as several people use it, behind nginx, each with a token."""

import csv
import re
from datetime import timedelta, timezone

import pytest
from playwright.sync_api import expect

from basestation.client import Client
from basestation.models import Lease
from tests.support.browser import (
    LAPTOP,
    SMALL,
    chromium,
    cut_off_texts,
    new_page,
    signed_in,
    wait_until_in_view,
)
from tests.support.labs import cli, sim_lab, write_lab
from tests.support.proxy import proxied_service

pytestmark = pytest.mark.slow
EXPERIMENTS = """
import time
import numpy as np
import testbed

class Acks:
    def answer(self, frame):
        return testbed.Reply()

@testbed.register_experiment("figures")
class Figures(Acks):
    def __init__(self, rounds: int = 1, text: str = "", limit: int | None = 5):
        self.rounds, self.text, self.limit = rounds, text, limit

    def run(self, air):
        for n, collision in enumerate(air.rounds([b""] * self.rounds)):
            collision.record(toggle=n % 2, hertz=915e6 + 0.4 * n, gain=1 - 2j)
        return {"big": 1234567.5, "near": 0.9999996, "far": np.inf, "whole": 2**60 + 1,
                "limit": self.limit, "rounds": self.rounds}

@testbed.register_experiment("linger")
class Linger(Acks):
    def run(self, air):
        while True:
            air.round(b"")
            time.sleep(0.2)

@testbed.register_experiment("together")
class Together:
    def answer(self, frame):
        return testbed.Reply(symbols=np.ones(8), ack=False) if frame.node != "n3" else None

    def receive(self, message):
        pass

    def contribute(self):
        return np.arange(20.0)

    def run(self, air):
        air.call(bytes(32), 8)
        air.broadcast(b"model")
        air.sum(20)
"""


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("team")
    (folder / "team.py").write_text(EXPERIMENTS)
    lab = sim_lab(3, imports=["team.py"])
    with proxied_service(folder, lab, "--host", "0.0.0.0") as (service, url):
        tokens = {n: cli("token", "add", n, cwd=folder).stdout.strip() for n in ("alice", "bob")}
        tokens["owner"] = (folder / "testbed-data/token").read_text().strip()
        with (
            Client(url, tokens["owner"]) as service.owner,
            Client(url, tokens["bob"]) as service.bob,
            chromium() as service.browser,
        ):
            service.public, service.tokens = url, tokens
            service.first = run(service.owner, frames=40, label="Größe", decoder="majority")
            service.bobs = run(service.bob, frames=2, label="baseline")
            for _ in range(7):
                run(service.owner, frames=1)
            yield service


@pytest.fixture
def leased(site):
    """Bob holds the lab, so that others' trials stay in the queue."""
    headers = {"Authorization": f"Bearer {site.tokens['bob']}"}
    yield site.http.post("/api/v1/lease", json={"duration": "1h"}, headers=headers).json()
    for state in ("queued", "running"):
        for trial in site.owner.trials(state=state):
            site.owner.cancel(trial.id)
    site.http.delete("/api/v1/lease", headers=headers)


def run(client, **options):
    trial = client.wait(client.start(**{"seed": 1} | options).id)
    assert trial.state == "done", trial.error
    return trial


def console(site, user="alice", place="", **options):
    return signed_in(site.browser, site.public, site.tokens[user], place, **options)


def press(page, name):
    page.get_by_role("button", name=name, exact=True).click()


def wait_for_a_whole_poll(page):
    for _ in range(2):
        with page.expect_response("**/lease"):
            page.evaluate("dispatchEvent(new Event('refresh'))")


def row_of(page, name):
    heading = page.get_by_role("rowheader", name=re.compile(f"^(≠ )?{name}$"))
    return page.locator("#compare tr", has=heading)


def test_a_new_tab_on_the_services_own_host_is_the_same_user(site, tmp_path):
    """On loopback a request with no token is the owner's, so nothing would ask her for one."""
    with proxied_service(tmp_path, sim_lab(1)) as (service, url):
        token = cli("token", "add", "alice", cwd=tmp_path).stdout.strip()
        trial = service.run(frames=1)
        with new_page(site.browser, url) as (page, _):
            press(page, "owner")
            expect(page.locator("#login input")).to_be_focused()
            page.keyboard.type(f"{token}\n")
            expect(page.locator("#user")).to_have_text("alice")
            tab = page.context.new_page()
            tab.goto(f"{url}/#trials/{trial['id']}")
            expect(tab.get_by_role("button", name="Delete")).to_be_disabled()
            expect(tab.locator("#user")).to_have_text("alice")
            press(tab, "alice")
            press(tab, "Sign out")
            expect(page.locator("#user")).to_have_text("owner")


def test_a_colleagues_trial_says_why_and_the_owner_is_asked_by_name(site):
    trial = site.bobs
    with console(site, "alice", f"trials/{trial.id}") as page:
        page.get_by_text(f"Trial {trial.id} is bob's. Only they or the owner may change").wait_for()
        for name in ("Cancel", "Label", "Delete"):
            expect(page.get_by_role("button", name=name)).to_be_disabled()
        expect(page).to_have_title(f"baseline ({trial.id}) · collision-testbed")
    with console(site, "owner", f"trials/{trial.id}") as page:
        asked = []
        page.once("dialog", lambda dialog: (asked.append(dialog.message), dialog.dismiss()))
        press(page, "Delete")
        assert asked[0].startswith(f"Delete “baseline” ({trial.id}), by bob,")


@pytest.mark.parametrize("viewport", [LAPTOP, SMALL], ids=["laptop", "phone"])
def test_what_is_opened_from_the_history_is_in_view(site, viewport):
    with console(site, viewport=viewport) as page:
        for _ in range(2):  # The second click leaves the address as it is.
            page.locator("#entries a").nth(7).click()
            wait_until_in_view(page, "#trial h2")
        for number in (6, 7):
            page.locator("#entries input").nth(number).check()
        press(page, "Compare")
        wait_until_in_view(page, "#compare h2")
        assert page.evaluate("document.documentElement.scrollWidth") <= viewport["width"]


def test_a_double_click_on_cancel_only_cancels_and_keeps_the_focus(site, leased):
    trial = site.owner.start(frames=1)
    count = len(site.owner.trials())
    with console(site, "owner", f"trials/{trial.id}") as page:
        cancel = page.get_by_role("button", name="Cancel")
        cancel.click()
        page.locator("#trial .state.cancelled").wait_for()
        for name in ("Cancel", "Rerun"):  # Wherever the second half lands.
            page.get_by_role("button", name=name).dispatch_event("click", {"detail": 2})
        wait_for_a_whole_poll(page)
        expect(cancel).to_be_focused()
        expect(cancel).to_be_disabled()
    assert len(site.owner.trials()) == count


def test_a_request_that_is_cut_leaves_its_error_and_starts_one_trial(site, leased):
    def lose_the_answer(route):
        route.fetch()
        route.abort()

    with console(site) as page:
        page.route("**/api/v1/trials", lose_the_answer, times=1)
        press(page, "Start trial")
        page.get_by_text("The service gave no answer").wait_for()
        wait_for_a_whole_poll(page)
        assert page.locator("#refusal").is_visible()
        press(page, "Start trial")
        page.locator("#trial .state.queued").wait_for()
        (trial,) = site.owner.trials(state="queued")

        def cut(name, path):
            page.route(f"**/trials/{trial.id}{path}", lambda route: route.abort())
            press(page, name)
            page.get_by_text(f"“{name}” got no whole answer").wait_for()
            page.unroute_all()
            wait_for_a_whole_poll(page)
            assert page.locator("#failure").is_visible()

        cut("Cancel", "/cancel")
        site.owner.cancel(trial.id)
        cut("CSV", "/csv")
        page.get_by_role("link", name="collision-testbed").click()
        page.locator("#failure").wait_for(state="hidden")


def test_the_queue_is_in_its_true_order_and_a_lease_ends_at_one_time(site, leased):
    waiting = [site.owner.start(frames=1, label=f"waits {n}") for n in range(9)]
    site.bob.start(experiment="linger", label="runs")
    site.bob.start(frames=1, label="next")
    zone = {"timezone_id": "Asia/Kolkata", "locale": "en-GB"}
    with console(site, "owner", f"trials/{waiting[0].id}", **zone) as page:
        rest = [f"queued, no. {n + 2} by the lab's owner waits {n}" for n in range(9)]
        expect(page.locator("#queue li")).to_have_text(
            ["running by bob runs", "queued, no. 1 by bob next", *rest]
        )
        until = Lease(**leased).until.astimezone(timezone(timedelta(hours=5, minutes=30)))
        for place in ("#lease", "#trial .note"):
            expect(page.locator(place)).to_contain_text(f"{until:%Y, %H:%M}.")


def test_a_comparison_and_its_export_have_outcomes_ids_and_every_difference(site):
    one, other = (
        run(site.owner, experiment="figures", label="same", options=options)
        for options in ({"text": "x" * 500 + "A"}, {"text": "x" * 500 + "B", "rounds": 0})
    )
    gone = run(site.owner, frames=1)
    with console(site) as page:
        for trial in (one, gone, other):
            page.get_by_label(f"Choose {trial.id}").check()
        page.get_by_label("Search").fill("nothing is called so")
        page.get_by_text("No trial matches").wait_for()
        site.owner.delete(gone.id)
        page.get_by_text(f"Deleted, and so no longer ticked: {gone.id}").wait_for()
        expect(page.locator("#ticked small")).to_have_text(
            [f"{one.id} · 1 round", f"{other.id} · 0 rounds"]
        )
        with page.expect_download() as download:
            press(page, "Export 2")
        rows = list(csv.DictReader(download.value.path().read_text().splitlines()))
        cells = [(row["trial"], row["outcome_rounds"], row["outcome_far"]) for row in rows]
        assert cells == [(one.id, "1", "inf")] * 3 + [(other.id, "0", "inf")]
        press(page, "Compare")
        expect(page.locator("#compare thead th")).to_contain_text([one.id, other.id])
        expect(row_of(page, "rounds").locator("td")).to_have_text(["1", "0"])
        expect(row_of(page, "option.text")).to_have_class("differs")
        tails = [f"…{'x' * 20}{last}" for last in "AB"]
        expect(row_of(page, "option.text").locator("td")).to_have_text(tails)


def test_a_comparison_has_the_decoders_own_counts(site):
    options = {"frames": 30, "decoder": "majority", "reply_probability": 0.5}
    lab = sim_lab(3, imports=["team.py"])
    write_lab(site.folder, lab | {"air": {"turnaround": 0.18}, "sim": {"allan_deviation": 1e-8}})
    site.owner.reload()
    try:
        trials = [run(site.owner, coherent=coherent, **options) for coherent in (True, False)]
    finally:
        write_lab(site.folder, lab)
        site.owner.reload()
    counts = [trial.summary.decoder_false_acks for trial in trials]
    assert counts[0] > trials[0].summary.false_acks
    with console(site, place=f"compare/{trials[0].id}/{trials[1].id}") as page:
        cells = row_of(page, "false ACKs before the veto").locator("td")
        expect(cells).to_have_text([str(count) for count in counts])


def test_figures_are_true_and_a_plot_spans_each_columns_range(site):
    with console(site) as page:
        page.get_by_label("Experiment").select_option("figures")
        page.locator("#options").get_by_label("rounds").fill("1100")
        page.get_by_label("limit (or None)").fill("None")
        page.get_by_label("Fast lab").check()
        press(page, "Start trial")
        expect(page.locator("#trial .values dd")).to_have_text(
            ["1234567.5", "0.9999996", "inf", "1152921504606846977", "None", "1100"]
        )
        expect(page.locator("#trial h2 .badge")).to_have_text("fast lab")
        expect(page.locator("#entries [aria-current]")).to_contain_text("fast lab")
        expect(page.locator("#recorded")).to_contain_text("Mean 0.5. Each column spans")
        band = page.locator("#recorded .band")
        assert band.evaluate("band => band.getBBox().height") == pytest.approx(170)
        page.get_by_label("Recorded value").select_option("hertz")
        page.get_by_label("hertz in each round").get_by_text("915000400").wait_for()
        assert band.evaluate("band => band.getBBox().height") > 100
        assert cut_off_texts(page) == []
        page.locator(".grid thead a").first.click()
        page.locator("#round .values").get_by_text("1-2j").wait_for()


def test_any_part_of_an_entry_finds_it_and_the_filter_is_in_the_address(site):
    with console(site) as page:
        for words, trial in (
            ("BOB base", site.bobs),
            (site.first.id[-8:], site.first),
            ("baseLINE", site.bobs),
            ("the lab's owner majority GRÖ", site.first),
        ):
            page.get_by_label("Search").fill(words)
            expect(page.locator("#entries li")).to_have_text([re.compile(trial.id)])
        page.locator("#entries a").click()
        page.reload()
        expect(page.get_by_label("Search")).to_have_value(words)
        expect(page.locator("#entries li")).to_have_count(1)


def test_the_form_refuses_what_is_no_number_and_shows_who_is_muted(site):
    count = len(site.owner.trials())
    with console(site) as page:
        for name, typed in (("frames", "10k"), ("frames", "2,5"), ("seed", "abc")):
            field = page.locator(f"[name={name}]")
            field.clear()
            field.press_sequentially(typed)
            press(page, "Start trial")
            refusal = page.locator(f"label:has([name={name}]) + #refusal")
            refusal.get_by_text("a whole number, in digits only").wait_for()
            field.fill("3")
            assert refusal.is_hidden()
        page.get_by_label("Experiment").select_option("figures")
        page.locator("#options").get_by_label("rounds").press_sequentially("0k")
        press(page, "Start trial")
        expect(page.locator("#refusal")).to_contain_text("rounds")
        page.get_by_text("Choose receivers").click()
        page.locator("#roles select").nth(1).select_option("muted")
        page.get_by_text("Choose receivers").click()
        expect(page.locator("#choose summary").get_by_text("n2 muted")).to_be_visible()
    assert len(site.owner.trials()) == count


def test_quick_clicks_on_next_all_count_while_no_answer_comes(site):
    with console(site, place=f"trials/{site.first.id}/0") as page:
        page.get_by_role("heading", name="Round 0").wait_for()
        page.context.set_offline(True)
        for _ in range(3):
            press(page, "Next")
        page.context.set_offline(False)
        page.get_by_role("heading", name="Round 3").wait_for()
        expect(page).to_have_title(re.compile("^Round 3 · Größe"))


def test_calls_broadcasts_sums_and_ranges_are_shown_as_such(site):
    trial = run(site.owner, experiment="together", coherent=True)
    with console(site, place=f"trials/{trial.id}/0") as page:
        expect(page.locator("#round")).to_contain_text("An open call")
        expect(page.locator("#round")).to_contain_text("n1, n2 sent symbols")
        marks = "".join(page.locator(".grid td.frame").all_inner_texts())
        assert re.fullmatch("\N{ASTERISK OPERATOR}↓+Σ+", marks)
        page.locator(".grid td.frame").last.click()
        page.get_by_text("and the air added them").wait_for()
        page.get_by_label("Name receivers").select_option("range")
        page.get_by_label("Rounds").fill("1")
        press(page, "Start trial")
        page.locator(".grid td.frame", has_text="↔").click()
        page.get_by_text("as a range of addresses").wait_for()


def test_every_body_on_the_apis_page_has_an_example(site):
    for path, methods in site.http.get("/openapi.json").json()["paths"].items():
        for route in methods.values():
            if body := route.get("requestBody"):
                assert body["content"]["application/json"].keys() & {"example", "examples"}, path
