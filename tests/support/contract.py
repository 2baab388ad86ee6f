"""Experiments that put down all that they see of `Air`. Only the tests' labs import this file."""

import numpy as np

import testbed
from testbed.link.window import GUARD_SYMBOLS


@testbed.register_experiment("witness")
class Witness:
    """Each node sends an ACK, symbols, both or neither, and reports what it knows."""

    def answer(self, frame):
        symbols = frame.rng.choice([1, 1j, -1, -1j], frame.reply_symbols) / 2
        has_ack, has_symbols = frame.rng.random(2) < 0.6
        report = {
            "frame": [frame.payload, frame.sequence, frame.identifier, frame.node],
            "sent": symbols * has_symbols,
        }
        return testbed.Reply(symbols if has_symbols else None, has_ack, report)

    def run(self, air):
        orders = [None, ["n3", "n1"], ["n2"]] * 4
        requests = [testbed.Request(air.rng.bytes(40), 256, names) for names in orders]
        for names, collision in zip(orders, air.rounds(requests), strict=True):
            names, window = names or air.receivers, collision.window
            book = testbed.codebook("collision", len(names))
            identifiers = testbed.JointDecoder(book).decode(window).acknowledged
            collision.record(
                decoded_again=[names[identifier - 1] for identifier in identifiers],
                filtered_again=window.filtered(book.ack_symbols + GUARD_SYMBOLS + np.arange(256))[
                    0
                ],
                reports=collision.reports(),
                verdict=[collision.acknowledged, collision.uncertain],
                gains=collision.gains,
                symbols=collision.symbols,
                noise=collision.noise_power,
                times=[collision.seconds, collision.frame_s, collision.reply_s, air.seconds],
            )


@testbed.register_experiment("ahead")
class Ahead:
    """Records how many requests had been taken when each collision came."""

    def __init__(self, sizes: list[int], symbols: int = 0, announce: bool = False):
        self.sizes, self.symbols, self.announce, self.taken = sizes, symbols, announce, 0

    def answer(self, frame):
        return testbed.Reply()

    def requests(self):
        for self.taken, size in enumerate(self.sizes, 1):  # noqa: B020
            if self.announce and self.taken % 3 == 0:
                yield testbed.Request(bytes(size), receivers=[])
            else:
                yield testbed.Request(bytes(size), self.symbols)

    def run(self, air):
        for collision in air.rounds(self.requests()):
            collision.record(taken=self.taken, seconds=[collision.seconds, air.seconds])


@testbed.register_experiment("prepared")
class Prepared:
    """Nodes report each call of their `setup`."""

    def __init__(self, fail: bool = False):
        self.fail, self.calls = fail, []

    def setup(self, node):
        if self.fail and node.index == 1:
            raise KeyError("no data")
        self.rng = node.rng
        self.calls.append([node.name, node.index, node.count, str(node.folder), node.rng.random()])

    def answer(self, frame):
        return testbed.Reply(report={"calls": self.calls, "one_rng": frame.rng is self.rng})

    def run(self, air):
        *_, last = air.rounds([b""] * 3)
        return {"reports": last.reports(), "calls_here": self.calls}


@testbed.register_experiment("helped")
class Helped:
    """Its `setup` is a helper of its own."""

    calls = 0

    def setup(self, frame):
        self.calls += 1

    def answer(self, frame):
        return testbed.Reply(report=self.calls)

    def run(self, air):
        return air.round(b"").reports()


@testbed.register_experiment("caller")
class Caller:
    """Nodes answer a call with symbols, or with what cannot go without an ACK."""

    def answer(self, frame):
        symbols = frame.rng.choice([1, 1j, -1, -1j], frame.reply_symbols) / 2
        if frame.node.encode() not in frame.payload:
            return testbed.Reply()
        return testbed.Reply(symbols, report={"identifier": frame.identifier, "sent": symbols})

    def run(self, air):
        for asked in (b"n1", b"n2 n3", b"", b"n1 n2 n3"):
            call = air.call(asked, 400)
            call.record(
                reports=call.reports(),
                verdict=[call.acknowledged, call.uncertain, call.gains],
                symbols=call.symbols,
                antennas=call.antennas,
                filtered_again=call.window.filtered(np.arange(400))[0],
                noise=call.noise_power,
                times=[call.seconds, call.frame_s, call.reply_s, air.seconds],
            )
        return air.call(b"", 0).window
