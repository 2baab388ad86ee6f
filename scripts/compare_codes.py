"""Print the two tables of docs/codes.txt. It takes about a quarter of an hour on two cores."""

from testbed.runtime import process

process.prepare()

from concurrent.futures import ProcessPoolExecutor  # noqa: E402

from basestation.sweep.acks import AckPoint, count_windows  # noqa: E402
from basestation.sweep.grid import Sweep  # noqa: E402
from testbed.codes import code_names, codebook  # noqa: E402
from testbed.codes.constellations import CONSTELLATIONS  # noqa: E402
from testbed.codes.exhaustive import search  # noqa: E402
from testbed.decoders import DECODERS  # noqa: E402

ROUNDS, MOST_ERRORS = 1000, 10
RECEIVERS = (3, 7, 15)
MAX_SNR_DB = 55
"""Of the strongest node. Above it, the converter clips."""


def passes(point):
    errors = 0
    for number in range(ROUNDS // 100):
        errors += count_windows(Sweep(rounds=ROUNDS), point, number).round_errors
        if errors > MOST_ERRORS:
            return False
    return True


def boundary(good, bad, works):
    """The last whole number, from `good` towards `bad`, at which it still works."""
    while abs(good - bad) > 1:
        middle = (good + bad) // 2
        good, bad = (middle, bad) if works(middle) else (good, middle)
    return good


def measure(case):
    code, decoder, receivers = case
    fixed = {"code": code, "decoder": decoder, "receivers": receivers}
    fixed["phases"] = "aligned" if DECODERS.find(decoder).needs_alignment else "random"
    snr_db = boundary(34, -30, lambda db: passes(AckPoint(snr_db=db, **fixed)))
    weakest_db = snr_db + 10
    spread_db = boundary(
        0,
        MAX_SNR_DB - weakest_db,
        lambda db: passes(AckPoint(snr_db=weakest_db, power_spread_db=db, **fixed)),
    )
    return f"{codebook(code, receivers).ack_symbols / 250:.2f}", str(snr_db), str(spread_db)


if __name__ == "__main__":
    pairs = [
        (code, name)
        for code in code_names()
        for name, decoder in DECODERS.entries.items()
        if code in (decoder.codes or [code])
    ]
    print("| Code | Decoder | Airtime, ms | SNR needed, dB | Spread tolerated, dB |")
    print("|---|---|---|---|---|")
    with ProcessPoolExecutor() as pool:
        results = pool.map(measure, [(*pair, n) for pair in pairs for n in RECEIVERS])
        for code, name in pairs:
            columns = zip(*(next(results) for _ in RECEIVERS), strict=True)
            print(f"| `{code}` | `{name}` | {' | '.join(map(' / '.join, columns))} |", flush=True)
    sizes = (3, 5, 7, 9, 11)
    print(f"\n| Constellation | {' | '.join(f'N = {n} ({2**n - 1} sets)' for n in sizes)} |")
    print("|---" * (len(sizes) + 1) + "|")
    for name in CONSTELLATIONS:
        print(f"| {name} | {' | '.join('{} / {}'.format(*search(name, n)) for n in sizes)} |")
