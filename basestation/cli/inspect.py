"""`testbed check` and `testbed codebook`, which need no radio."""

import sys
from json import dumps
from typing import Annotated

from typer import Option

from basestation.cli import options as o
from testbed import defaults
from testbed.errors import InputError
from testbed.prose import plural


def check(
    config: o.Config = None,
    imports: o.Imports = None,
    simulate: o.Simulate = False,
    emulate: o.Emulate = False,
    real_time: o.RealTime = False,
    json: o.Json = False,
) -> None:
    """Validate hardware.yaml, and show it as it is understood.

    Example: testbed check -c my-lab.yaml --json
    """
    from basestation.lab.addresses import control_warning, deployed_nodes
    from nodes.deploy.cargo import checked_files
    from testbed.config.requirements import unmet

    lab, mode = o.load(config, simulate, emulate, real_time, imports)
    shares = checked_files(lab)
    has_local_nodes = len(deployed_nodes(lab, mode)) < len(lab.nodes)
    if has_local_nodes and (lack := next(unmet(lab.requirements), None)):
        raise InputError(
            f"requirements: {lack} in {sys.executable}, which runs the nodes on this host. "
            "Install it with that Python's pip."
        )
    if deployed_nodes(lab, mode) and (warning := control_warning(lab)):
        o.say(warning)
    if lab.sim.interference:
        from testbed.scene import build_scene

        build_scene(lab)
    if json:
        print(dumps(lab.normalised(), indent=2))
        return
    from basestation.cli.display import print_table
    from testbed.config.lab import BASESTATION
    from testbed.config.loading import find_lab
    from testbed.config.units import HERTZ, RATE, SECONDS

    air = lab.air
    frequency = HERTZ.show(air.frequency) + " by default" * (
        "frequency" not in air.model_fields_set
    )
    print(
        f"{find_lab(config)} is valid: {frequency}, {RATE.show(air.sample_rate)}, "
        f"{air.samples_per_symbol} samples a symbol, {SECONDS.show(air.turnaround)} turnaround.\n"
    )
    rows = [(BASESTATION, lab.basestation.radio.describe(), "this host")]
    for names, node in lab.alike():
        name = names[0] if len(names) == 1 else f"{names[0]} to {names[-1]}"
        rows.append((name, node.radio.describe(), node.host or "this host"))
    print_table(("Name", "Radio", "Runs on"), rows, text=3)
    for name, sizes in shares.items():
        if sizes:
            print(f"{name}: {plural(len(sizes), 'file')}, {sum(sizes.values()) / 1e6:,.1f} MB")


def codebook(
    code: o.Code = defaults.CODE,
    receivers: Annotated[int, Option(help="How many receivers.")] = 7,
    ack_symbols: o.AckSymbols = None,
    cover: Annotated[int, Option(help="The number of the cover.")] = 0,
    imports: o.Imports = None,
    config: o.ImportsOfLab = None,
    json: o.Json = False,
) -> None:
    """Print a code's codewords. With --json, also the symbols as they are sent.

    Example: testbed codebook --code collision --receivers 3
    """
    from testbed import codes

    o.load_code(imports, config)
    book = codes.codebook(code, receivers, ack_symbols)
    symbols = book.symbols(cover)
    if symbols.dtype.kind == "c":
        symbols = symbols.view("f4").reshape(receivers, -1, 2).astype(float).round(7)
    if json:
        head = {"code": book.code, "receivers": receivers, "ack_symbols": book.ack_symbols}
        body = {"cover": cover, "codewords": book.codewords.tolist(), "symbols": symbols.tolist()}
        print(dumps(head | body))
        return
    width = book.codewords.shape[1]
    print(f"{book.code} code: {width} bits a codeword, {book.ack_symbols} symbols on air")
    for identifier, word in enumerate(book.codewords, 1):
        print(f"{identifier:3}  {''.join(map(str, word))}")
