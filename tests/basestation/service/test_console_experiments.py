"""A user's experiment in the console and on the API's page."""

import pytest

from tests.support.browser import PHONE, browser_page
from tests.support.labs import sim_lab
from tests.support.service import Service

PROBE = '''
from typing import Literal
import testbed

@testbed.register_experiment("probe")
class Probe:
    """Asks <b>everyone</b>, and then one."""

    def __init__(self, rounds: int, scale: float = 0.5, loud: bool = False, limit=float("inf"),
                 mode: Literal["a", "b"] = "a", taps: tuple[int, ...] = (1, 2), note="usual"):
        self.rounds, self.scale, self.taps = rounds, scale, taps

    def answer(self, frame):
        if frame.node == "n2":
            raise ValueError("<b>no</b>")
        return None if frame.node == "n3" else testbed.Reply()

    def run(self, air):
        for n in range(self.rounds):
            air.round(b"").record(level=n * self.scale, **{"a&b": -n}, word="<b>w</b>")
        air.round(b"", receivers=["n1"])
        return {"nested": {"taps": self.taps, "<b>k</b>": list(range(5000))}}
'''


@pytest.mark.slow
def test_an_experiment_is_started_plotted_opened_and_documented(tmp_path):
    (tmp_path / "probe.py").write_text(PROBE)
    with (
        Service(tmp_path, sim_lab(3), "--import", "probe.py") as service,
        browser_page(service.url) as (page, problems),
    ):
        page.get_by_label("Experiment").select_option("probe")
        page.get_by_text("Asks <b>everyone</b>, and then one.").wait_for()
        assert page.locator("[name=frames]").is_hidden()
        options = page.locator("#options")
        options.get_by_label("rounds").fill("3")
        options.get_by_label("loud").check()
        options.get_by_label("mode").select_option(label="b")
        options.get_by_label("taps").fill("7,8")
        page.context.set_offline(True)
        page.locator("#offline").wait_for()
        page.context.set_offline(False)
        page.locator("#offline").wait_for(state="hidden")
        problems.clear()
        with page.expect_request(lambda request: request.method == "POST") as posted:
            page.get_by_role("button", name="Start trial").click()
        page.locator("#trial .state.done").wait_for()
        body = posted.value.post_data_json
        given = {"loud": True, "mode": "b"}
        assert body["set"] == {"rounds": "3", "taps": "7,8"}
        assert (body["experiment"], body["options"], "frames" in body) == ("probe", given, False)
        page.locator("#history").get_by_text("probe (scale=0.5, loud=true").wait_for()
        page.locator("#trial .values").get_by_text("more characters)").wait_for()
        rows = ["".join(text.split()) for text in page.locator(".grid tbody tr").all_inner_texts()]
        assert rows == ["n1●●●●", "n2△△△", "n3···"]

        assert page.locator("#recorded option").all_inner_texts() == ["level", "a&b"]
        page.get_by_label("Recorded value").select_option("a&b")
        assert "Round 2: \N{MINUS SIGN}2" in page.get_by_label("a&b in each round").text_content()

        page.set_viewport_size(PHONE)
        page.get_by_label("Open round 0").click()
        page.locator("#round .traceback", has_text="ValueError: <b>no</b>").wait_for()
        for words in ("n2 (its answer raised", "n3 (its answer was to stay", "<b>w</b>"):
            assert words in page.locator("#round").inner_text()
        assert page.locator("b:not(h3 b)").count() == 0
        assert page.evaluate("document.documentElement.scrollWidth") <= PHONE["width"]
        page.get_by_label("Open round 3").click()
        page.get_by_text("1 of 1 acknowledged: n1.").wait_for()

        page.get_by_role("link", name="API").click()
        page.get_by_text("Start Trial", exact=True).dispatch_event("click")
        page.locator(".examples-select select").select_option("experiment probe")
        page.get_by_role("button", name="Try it out").click()
        with page.expect_response(lambda response: response.request.method == "POST") as started:
            page.get_by_role("button", name="Execute").click()
        assert started.value.json()["request"]["experiment"] == "probe"
        assert service.client.wait(started.value.json()["id"]).state == "done"
        assert problems == []
