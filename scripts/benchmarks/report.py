"""docs/benchmark.json, and its parts as tables."""

import json
from pathlib import Path
from statistics import median

FILE = Path(__file__).parents[2] / "docs/benchmark.json"


def load(path=FILE):
    return json.loads(path.read_text()) if path.exists() else {}


def save(parts, path=FILE):
    """Replace those parts, and keep the others."""
    path.write_text(json.dumps(load(path) | parts, indent=1) + "\n")


def show(name, part):
    """For the terminal."""
    caption = (
        f"`scripts/benchmark {name}` took {part['seconds']} s on {part['date']}, "
        f"with {part['stolen_percent']:.1f} % of the CPU time stolen."
    )
    return f"{table(part['rows'])}\n\n{caption}"


def table(rows, first_heading=""):
    """A row has `figures`, or else `not_run` or `failed`, whose reason stands under the table."""
    measured = {name: row["figures"] for name, row in rows.items() if "figures" in row}
    columns = list(dict.fromkeys(column for figures in measured.values() for column in figures))
    lines = [
        [name, *(_cell(figures.get(column)) for column in columns)]
        for name, figures in measured.items()
    ]
    paragraphs = [markdown([first_heading, *columns], lines)] if lines else []
    for name, row in rows.items():
        if "not_run" in row:
            paragraphs.append(f"{name}: not run, because {row['not_run']}.")
        elif "failed" in row:
            paragraphs.append(f"{name}: failed, with {row['failed']}.")
    return "\n\n".join(paragraphs)


def describe(machine):
    return (
        f"{machine['processor']}, {machine['cores']} cores, Python {machine['python']}, "
        f"NumPy {machine['numpy']}, {'with' if machine['real_time_priority'] else 'no'} "
        "real-time priority"
    )


def machines(results):
    """A paragraph for each. All but the one that measured most name their parts."""
    parts_of = {}
    for name, part in results.items():
        parts_of.setdefault(describe(part["machine"]), {})[name] = part
    paragraphs = []
    for machine, parts in sorted(parts_of.items(), key=lambda pair: -len(pair[1])):
        dates = sorted({part["date"] for part in parts.values()})
        when = f"from {dates[0]} to {dates[-1]}" if len(dates) > 1 else f"on {dates[0]}"
        which = f" for {', '.join(f'`{name}`' for name in parts)}" if paragraphs else ""
        stolen = [part["stolen_percent"] for part in parts.values()]
        paragraphs.append(
            f"The machine{which}: {machine}, {when}. Other virtual machines took a median of "
            f"{median(stolen):.1f} % of its CPU time during a measurement, and at most "
            f"{max(stolen):.1f} %."
        )
    return "\n\n".join(paragraphs) or "Nothing is measured yet."


def _cell(figure):
    if figure is None or (value := figure["value"]) is None:
        return ""
    if isinstance(value, float):
        value = f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
    elif isinstance(value, int):
        value = f"{value:,}"
    return f"{value} {figure['unit']}".strip()


def markdown(heads, lines):
    escaped = ([cell.replace("|", "\\|") for cell in cells] for cells in (heads, *lines))
    head, *body = (f"| {' | '.join(cells)} |" for cells in escaped)
    return "\n".join([head, "|---" * len(heads) + "|", *body])
