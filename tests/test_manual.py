"""The manual: its guides run as written, its tables are the code's, and its links hold."""

import os
import re
import signal
import subprocess
import sys
from contextlib import suppress
from itertools import pairwise
from pathlib import Path

import pytest

from scripts import tables
from tests.support.labs import ROOT
from tests.support.marks import slow
from tests.support.service import free_port

PAGES = ["README.md", *sorted(str(page.relative_to(ROOT)) for page in ROOT.glob("docs/**/*.md"))]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.S | re.M)
BETWEEN_OUTPUTS = "-- next block --"
TYPED = re.compile(r"(?<=^\(Pdb\) ).*\n", re.M)
"""What the reader types at a debugger's prompt. Only a terminal would echo it."""


def as_script(blocks):
    """What a reader would type into one shell. A block that begins `# name.py` is a file."""
    lines = []
    for (language, text), (_, following) in pairwise([*blocks, ("", "")]):
        if named := re.match(r"# (\w+\.(py|yaml))\n", text):
            lines.append(f"cat >> {named[1]} <<'END'\n{text}END")
        elif language == "python":
            lines.append(f"python <<'END'\n{text}END")
        elif language == "sh" and (typed := "".join(TYPED.findall(following))):
            lines.append(f"{text.strip()} <<'END'\n{typed}END")
        elif language == "sh" and not text.startswith("scripts/"):
            # A guide may show a doctor that finds a fault, and so exits with 1.
            lines.append(re.sub(r"(testbed doctor.*)", r"\1 || (($? == 1))", text))
        lines.append(f"echo '{BETWEEN_OUTPUTS}'")
    return "\n".join(lines)


def outputs(script, folder):
    """What each block prints. A service that the script has left running is then stopped."""
    env = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    with (folder / ".printed").open("w+") as printed:
        shell = subprocess.Popen(
            ["bash", "-ec", script],
            cwd=folder,
            env=env,
            stdout=printed,
            stderr=printed,
            start_new_session=True,
        )
        try:
            shell.wait()
        finally:
            with suppress(ProcessLookupError):
                os.killpg(shell.pid, signal.SIGTERM)
    said = (folder / ".printed").read_text()
    assert shell.returncode == 0, said
    return said.split(BETWEEN_OUTPUTS)


def shows(printed, shown):
    """Whether it has those words in that order. `...` stands for anything."""
    pieces = (re.escape(" ".join(piece.split())) for piece in shown.split("..."))
    return re.search(".*".join(pieces), " ".join(printed.split())) is not None


def test_an_output_that_differs_is_noticed():
    assert shows("20 of 40 ACKs\n  delivered (50 %)", "20 of 40 ... delivered (50 %)")
    assert not shows("19 of 40 ACKs delivered", "20 of 40 ...")
    assert not shows("delivered: 20 of 40", "20 of 40 ... delivered")


@pytest.mark.parametrize(
    "page", ["README.md", *slow(*(p for p in PAGES if "/guides/" in p and "upgrading" not in p))]
)
def test_it_runs_as_written_and_prints_what_it_shows(page, tmp_path):
    blocks = BLOCK.findall((ROOT / page).read_text().replace("8000", str(free_port())))
    printed = outputs(as_script(blocks), tmp_path)
    shown = {number: text for number, (language, text) in enumerate(blocks) if language == "text"}
    assert shown
    for number, text in shown.items():
        assert shows(printed[number - 1], TYPED.sub("", text)), printed[number - 1]


@pytest.mark.parametrize("page", [p for p in PAGES if "<!-- table" in (ROOT / p).read_text()])
def test_generated_tables_are_up_to_date(page):
    text = (ROOT / page).read_text()
    assert tables.filled(text) == text, "run scripts/manual"


def anchors(page):
    headings = re.findall(r"^#+ (.+)", BLOCK.sub("", page.read_text()), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def links(page):
    for link in re.findall(r"\]\((?!http)(\S+?)\)", BLOCK.sub("", page.read_text())):
        path, _, anchor = link.partition("#")
        yield (page.parent / path).resolve() if path else page, anchor


def test_links_lead_somewhere():
    broken = [
        (page, target.name, anchor)
        for page in PAGES
        for target, anchor in links(ROOT / page)
        if not target.exists() or (anchor and anchor not in anchors(target))
    ]
    assert broken == []


def test_the_readme_leads_to_every_page():
    assert {ROOT / page for page in PAGES[1:]} <= {path for path, _ in links(ROOT / "README.md")}


def test_pages_that_the_code_names_exist():
    folders = ("testbed", "nodes", "basestation", "examples", "scripts")
    files = [ROOT / "hardware.yaml", *(p for f in folders for p in (ROOT / f).rglob("*"))]
    texts = (p.read_text() for p in files if p.is_file() and p.suffix in ("", ".py", ".yaml"))
    named = {name for text in texts for name in re.findall(r"docs/[\w/.-]+\.md", text)}
    assert named
    assert named <= set(PAGES)
