"""Headless Chromium."""

import shutil
from contextlib import closing, contextmanager

import pytest

LAPTOP, PHONE = {"width": 1366, "height": 850}, {"width": 390, "height": 800}
SMALL = {"width": 320, "height": 640}
PATIENCE_MS = 120_000


@contextmanager
def chromium():
    """A thread can have only one at a time, and no event loop beside it. So a module shares it."""
    from playwright.sync_api import expect, sync_playwright

    if not (program := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("needs chromium")
    expect.set_options(timeout=PATIENCE_MS)
    flags = ["--disable-quic", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
    with (
        sync_playwright() as playwright,
        playwright.chromium.launch(executable_path=program, args=flags) as browser,
    ):
        yield browser


@contextmanager
def new_page(browser, url, viewport=LAPTOP, **options):
    """Nothing but the service may be fetched, and whatever the page logs as a problem is kept."""
    problems, allowed = [], (url.partition("#")[0], "data:", "blob:")
    with closing(browser.new_context(viewport=viewport, **options)) as context:
        context.set_default_timeout(PATIENCE_MS)
        page = context.new_page()
        page.on("console", lambda m: m.type in ("error", "warning") and problems.append(m.text))
        page.on("pageerror", lambda error: problems.append(str(error)))
        page.on("request", lambda r: r.url.startswith(allowed) or problems.append(r.url))
        page.goto(url)
        yield page, problems


@contextmanager
def browser_page(url, viewport=LAPTOP):
    """The same, in a browser of its own."""
    with chromium() as browser, new_page(browser, url, viewport) as found:
        yield found


@contextmanager
def signed_in(browser, url, token, place="", **options):
    """A page of the console at that hash. It must log no problem but for requests that failed."""
    with new_page(browser, url, **options) as (page, problems):
        page.locator("#login input").fill(token)
        page.get_by_role("button", name="Continue").click()
        page.locator("#page").wait_for()
        page.evaluate("place => { location.hash = place; }", place)
        yield page
        assert [text for text in problems if "Failed to load resource" not in text] == []


def wait_until_in_view(page, selector):
    """Clear of the header, which stays on top."""
    page.wait_for_function(
        """selector => {
            const top = document.querySelector(selector)?.getBoundingClientRect().top;
            return top >= document.querySelector("header").offsetHeight && top < innerHeight - 30;
        }""",
        arg=selector,
    )


def cut_off_texts(page):
    """Those that reach out of their pictures."""
    return page.locator("svg text").evaluate_all(
        """texts => texts.filter((text) => {
            const [own, all] = [text, text.closest("svg")].map((e) => e.getBoundingClientRect());
            return own.left < all.left - 0.5 || own.right > all.right + 0.5;
        }).map((text) => text.textContent)"""
    )
