"""The benchmark's report. Nothing is measured here."""

from scripts import tables
from scripts.benchmarks import report
from scripts.benchmarks.bench import figure
from scripts.benchmarks.parts import PARTS


def test_the_page_and_the_stored_results_name_only_parts_that_exist():
    page = (tables.DOCS / "measurements.md").read_text()
    marked = [found[2].split() for found in tables.MARKED.finditer(page)]
    assert {words[1] for words in marked if words[0] == "benchmark"} <= set(PARTS)
    assert set(report.load()) <= set(PARTS)


def test_a_machine_is_stated_once_and_names_its_parts_if_there_is_another():
    machine = {"processor": "Z80", "cores": 1, "python": 3, "numpy": 2, "real_time_priority": True}
    part = {"machine": machine, "date": "2026-01-01", "stolen_percent": 1.0}
    parts = {"decode": part, "search": part | {"date": "2026-01-03", "stolen_percent": 4.0}}
    said = report.machines(parts)
    assert (said.count("Z80"), "`decode`" in said) == (1, False)
    assert "from 2026-01-01 to 2026-01-03" in said
    assert "at most 4.0 %" in said
    parts["send"] = part | {"machine": machine | {"processor": "6502"}}
    assert report.machines(parts).startswith("The machine: Z80")
    assert "for `send`: 6502" in report.machines(parts)


def test_a_run_of_some_parts_keeps_the_others(tmp_path):
    path = tmp_path / "benchmark.json"
    timed = {"rows": {"A row": {"figures": {"Time": figure(1.23123, "ms")}}}}
    report.save({"decode": timed, "search": timed}, path)
    report.save({"search": {"rows": {"A row": {"not_run": "it lacks a program"}}}}, path)
    decode, search = (report.table(part["rows"]) for part in report.load(path).values())
    assert "| A row | 1.23 ms |" in decode
    assert search == "A row: not run, because it lacks a program."
