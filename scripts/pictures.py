"""Draw the pictures of docs/explanations, and take the console's screenshot."""

import tempfile
from pathlib import Path

import numpy as np
from matplotlib import rcParams
from matplotlib.figure import Figure

import testbed
from tests.support.browser import browser_page
from tests.support.service import Service

DOCS = Path(__file__).parents[1] / "docs"
FRAME, ACK, OTHER = "#0b63a5", "#1a7245", "#7a5200"
rcParams.update({"font.size": 9, "svg.fonttype": "none", "svg.hashsalt": "0"})


def save(figure, name):
    figure.savefig(DOCS / f"explanations/{name}.svg", metadata={"Date": None})


def timeline(rows, end_ms):
    figure = Figure((7.2, 0.7 + 0.55 * len(rows)), layout="constrained")
    axes = figure.subplots()
    axes.set(xlim=(-0.5, end_ms), ylim=(len(rows) - 0.5, -0.6), xlabel="Time (ms)")
    axes.set_yticks(range(len(rows)), rows)
    axes.tick_params(left=False)
    axes.spines[["left", "top", "right"]].set_visible(False)
    return figure, axes


def bar(axes, row, start, length, colour, text="", alpha=1.0):
    axes.barh(row, length, 0.55, start, color=colour, alpha=alpha)
    axes.text(start + length / 2, row, text, color="white", ha="center", va="center")


def span(axes, row, start, stop, text):
    axes.annotate("", (start, row), (stop, row), arrowprops={"arrowstyle": "<->"})
    axes.text((start + stop) / 2, row - 0.08, text, ha="center", va="bottom")


def one_round():
    figure, axes = timeline(
        ["Basestation sends", "Node 1 sends", "Node 2 sends", "Basestation hears"], 33
    )
    for number in range(6):
        bar(axes, 0, 5.2 * number, 4, FRAME, f"frame {number}", 0.45 if number else 1)
    for number in range(2):
        for row in (1, 2, 3):
            bar(axes, row, 25.1 + 5.2 * number, 0.6, ACK, alpha=0.45 if number else 1)
    span(axes, 1, 4, 25.1, "turnaround: each node reads frame 0, and queues its ACK")
    axes.text(24.7, 3, "the window of round 0, with the ACKs' sum", ha="right", va="center")
    save(figure, "round")


def pluto():
    figure, axes = timeline(["TX stream", "RX stream"], 62)
    for row, late in ((0, 0), (1, 14)):
        bar(axes, row, -0.5, 63, "grey", alpha=0.15)
        bar(axes, row, 4 + late, 6, OTHER, "marker")
        bar(axes, row, 38 + late, 5, ACK, "ACK")
    span(axes, 0.58, 4, 18, "offset, measured")
    span(axes, 0.58, 38, 52, "the same offset")
    axes.set(xlabel="Samples since each stream began", xticks=[])
    save(figure, "pluto")


def fit():
    book = testbed.codebook("collision", 7)
    window = testbed.collide(book, [1, 3, 6], snr_db=0, powers_db=[20, 0, 12], seed=4)
    found = testbed.joint_fit(window, book)
    figure, unit = Figure((7.6, 2.6), layout="constrained"), np.sqrt(found.noise_power)
    received, plane, tests = figure.subplots(1, 3)
    received.step(range(60), found.received[:60].real / unit, color=FRAME, label="received")
    received.step(range(60), found.residual[:60].real / unit, color=OTHER, label="misfit")
    received.set(title="The sum, and the misfit", xlabel="Symbol", ylabel="I, over the noise")
    for identifier, gain in enumerate(found.gains / unit, 1):
        plane.plot([0, gain.real], [0, gain.imag], "o-", color=FRAME, markevery=[1], markersize=3)
        if abs(gain) > 0.5:
            plane.annotate(identifier, (gain.real, gain.imag), (4, 4), textcoords="offset points")
    plane.set(title="The fitted gains", xlim=(-12, 12), ylim=(-12, 12), xlabel="I", ylabel="Q")
    thresholds = found.thresholds(1e-5)
    colours = np.where(found.statistics > thresholds, ACK, "grey")
    tests.bar(range(1, 8), found.statistics, color=colours, log=True)
    tests.plot(range(1, 8), thresholds, "k--")
    tests.set(title="F, and its threshold", xlabel="Receiver", xticks=range(1, 8))
    save(figure, "fit")


def console():
    names = ("alpha", "beta", "gamma", "delta", "epsilon", "zeta", "eta")
    tone = {"kind": "tone", "inr_db": 35, "offset": "-60 kHz", "heard_by": "basestation"}
    lab = {"nodes": dict.fromkeys(names), "sim": {"interference": [tone]}}
    lab["basestation"] = {"sim": {"ppm": 0}}
    with tempfile.TemporaryDirectory() as folder, Service(Path(folder), lab) as service:
        service.run(frames=60, seed=2, mute=["beta"], label="beta muted")
        trial = service.run(frames=100, seed=3, reply_probability=0.75, label="under a tone")
        address = f"{service.url}/#trials/{trial['id']}/4"
        with browser_page(address, {"width": 1280, "height": 1640}) as (page, _):
            page.get_by_role("heading", name="Round 4").wait_for()
            page.screenshot(path=DOCS / "console.png")


if __name__ == "__main__":
    for draw in (one_round, pluto, fit, console):
        draw()
