"""What an opened round says of the air. test_interference.py has the figures' tolerances."""

import re
from contextlib import contextmanager

import pytest
from playwright.sync_api import expect

from tests.support.browser import SMALL, chromium, cut_off_texts, new_page, wait_until_in_view
from tests.support.interferers import bursts_at, interfered_lab, tone_at
from tests.support.labs import sim_lab, write_lab
from tests.support.service import Service

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    with (
        Service(tmp_path_factory.mktemp("air"), sim_lab(1)) as service,
        chromium() as service.browser,
    ):
        yield service


@contextmanager
def opened_round(site, lab, sequence=1, **options):
    write_lab(site.folder, lab)
    site.client.reload()
    trial = site.run(frames=sequence + 1, seed=1, **options)
    with new_page(site.browser, f"{site.url}/#trials/{trial['id']}") as (page, problems):
        page.get_by_label(f"Open round {sequence}").click()
        wait_until_in_view(page, "#round h2")
        yield page
        assert problems == []


def test_two_tones_have_their_own_figures_the_stronger_first(site):
    with opened_round(site, interfered_lab(3, tone_at(40e3, 10), tone_at(-70e3, 20))) as page:
        said = re.findall(r"([+-][\d.]+) kHz \((\d+) dB\)", page.inner_text("#round"))
        assert [float(kilohertz) for kilohertz, _ in said] == pytest.approx([-70, 40], abs=0.3)
        assert [int(level) for _, level in said] == pytest.approx([20, 10], abs=2)
        assert page.locator("#round polygon.removed").count() == 1


def test_a_pulse_beyond_the_waveforms_end_is_named_and_drawn(site):
    lab = interfered_lab(3, bursts_at(30e3, 25, 200e-6, 2e-3))
    with opened_round(site, lab, ack_symbols=1000) as page:
        said = page.inner_text("#round")
        assert "tone" not in said
        assert "The first 140 of 1,002 symbols are drawn" in said
        firsts = [int(first) for first in re.findall(r"(\d+) to \d+ \(2[456] dB\)", said)]
        assert max(firsts) > 140
        assert page.get_by_label("Where the pulses lie").locator("rect").count() == len(firsts)


def test_a_clipped_round_counts_no_bar_and_names_whom_it_doubts(site):
    names = ["WWWWWWWW-MMMMMM", "W" * 40, "n3", "n4"]
    lab = {"nodes": {name: {"sim": {"snr_db": 62}} for name in names}}
    with opened_round(site, lab, power_control=False) as page:
        said = page.inner_text("#round")
        assert "0 of 4 acknowledged" in said
        assert f"the samples clipped, so {', '.join(names)} passed it and were not counted" in said
        assert f"{', '.join(names)} cannot be called silent" in said
        assert "has acknowledged" not in said
        bars = [page.locator(f"#round rect.{look}").count() for look in ("present", "uncounted")]
        assert bars == [0, 4]
        assert cut_off_texts(page) == []
        page.set_viewport_size(SMALL)
        expect(page.locator("#round .pair")).to_have_count(0)
        assert cut_off_texts(page) == []


def test_with_64_nodes_the_round_comes_into_view_with_every_bar(site):
    neighbour = {"kind": "neighbour", "offset": 0, "inr_db": 30}
    with opened_round(site, interfered_lab(64, neighbour)) as page:
        bars = page.get_by_label("Each node's statistic")
        assert (bars.count(), bars.locator("rect").count()) == (4, 64)
        (rise,) = re.findall(r"removed raised the noise by (\d+) dB", page.inner_text("#round"))
        assert int(rise) == pytest.approx(30, abs=4)
