"""Frame loss against SNR for each frame code, beside theory, into docs/frames.svg and .csv.

With --fading it prints the loss through GNU Radio's ETU channel instead.
"""

import argparse
import subprocess
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from testbed.fast.hearing import ideal_chance
from testbed.link.coding import CODINGS
from tests.support import frames

DOCS = Path(__file__).parents[1] / "docs"
FRAME_BYTES = 110
"""With seven receivers and 64 bytes of payload."""


def theory(coding, snrs_db):
    return [1 - ideal_chance(coding, FRAME_BYTES, snr_db) for snr_db in snrs_db]


def plot(count):
    figure, rows = Figure((6.4, 3.6), layout="constrained"), ["frame_code,snr_db,frames,lost"]
    axes, rng = figure.subplots(), np.random.default_rng(0)
    for name, coding in CODINGS.items():
        snrs_db = coding.needs_db + np.arange(-3.0, 1.1, 1.0)
        lost = np.array([frames.count_lost(rng, count, name, snr_db) for snr_db in snrs_db])
        rows += [f"{name},{s:g},{count},{n}" for s, n in zip(snrs_db, lost, strict=True)]
        (line,) = axes.semilogy(snrs_db[lost > 0], lost[lost > 0] / count, "o-", label=name)
        finer = np.linspace(snrs_db[0] - 2, snrs_db[-1] + 1)
        axes.semilogy(finer, theory(coding, finer), "--", color=line.get_color(), linewidth=1)
    axes.plot([], "k--", linewidth=1, label="theory")
    axes.set(xlabel="SNR per symbol (dB)", ylabel="Share of frames lost", ylim=(0.5 / count, 1.2))
    axes.grid(alpha=0.3)
    axes.legend(loc="lower center", bbox_to_anchor=(0.63, 0))
    figure.savefig(DOCS / "frames.svg", metadata={"Date": None})
    (DOCS / "frames.csv").write_text("\n".join(rows) + "\n")


def through_gnuradio(doppler_hz, name, count):
    """Each frame goes through a channel with a seed of its own."""
    rng = np.random.default_rng(0)
    made = [frames.make(rng, name) for _ in range(count)]
    length = 4 * len(made[0][1]) + 2000
    sent = np.array([frames.still(rng, symbols, 500, length) for _, symbols in made], np.complex64)
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder) / "frames.npy", sent)
        script = Path(__file__).with_name("gnuradio_fading.py")
        subprocess.run(["/usr/bin/python3", script, path, str(doppler_hz / 1e6)], check=True)
        faded = np.load(path)
    faded /= np.sqrt(np.mean(abs(faded[:, 500:-1500]) ** 2))
    arriving = map(partial(frames.received, rng, snr_db=30), faded)
    pairs = zip(made, map(frames.hear, arriving), strict=True)
    return sum([each.frame for each in heard] == [frame] for (frame, _), heard in pairs)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, default=1000, help="for each point")
    parser.add_argument("--fading", action="store_true", help="needs the system's GNU Radio")
    given = parser.parse_args()
    if given.fading:
        for doppler_hz in (5, 30, 70):
            heard = {n: through_gnuradio(doppler_hz, n, given.frames) for n in ("plain", "coded")}
            print(f"Heard of {given.frames} at {doppler_hz} Hz: {heard}", flush=True)
    else:
        plot(given.frames)
