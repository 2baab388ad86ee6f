"""Experiments for the tests' labs to import. Nothing imports this file into a test's process."""

import os
import time

import numpy as np

import testbed

SEEN = []


@testbed.register_experiment("average")
class Average:
    """Nodes send uniform readings, and the air adds them."""

    def __init__(self, values: int = 64, rounds: int = 20):
        self.shape = (rounds, values)

    def answer(self, frame):
        readings = 2 * frame.rng.random(frame.reply_symbols) - 1
        return testbed.Reply(readings, report=readings)

    def run(self, air):
        rounds, values = self.shape
        for collision in (air.round(b"", values) for _ in range(rounds)):
            if gains := list(collision.gains.values()):
                sent = np.array(list(collision.reports().values()))
                wrong = np.real(collision.symbols / np.sum(gains)) - sent.mean(axis=0)
                collision.record(error=wrong @ wrong / values)
        return {"values": rounds * values}


@testbed.register_experiment("sums")
class Sums:
    """Gaussian symbols, against the sum that the gains foretell and the one that phases allow."""

    def answer(self, frame):
        mine = frame.rng.normal(size=(200, 2)) @ [1, 1j] / np.sqrt(2)
        return testbed.Reply(mine, report=mine)

    def run(self, air):
        for collision in air.rounds([b""] * 20, 200):
            sent, gains = collision.reports(), collision.gains
            foretold = sum(gains[name] * sent[name] for name in gains)
            aligned = np.mean(list(gains.values())) * sum(sent.values())
            collision.record(
                over_noise=np.mean(abs(collision.symbols - foretold) ** 2) / collision.noise_power,
                error=np.mean(abs(collision.symbols - aligned) ** 2) / np.mean(abs(aligned) ** 2),
            )


@testbed.register_experiment("script")
class Script:
    """Each payload is an expression for n1 to return. The others report what they know."""

    def __init__(self, steps: list[str], then: str = "None"):
        self.steps, self.then = steps, then

    def answer(self, frame):
        SEEN.append(frame.node)
        if frame.node == "n1":
            return eval(frame.payload, globals() | {"frame": frame})
        return testbed.Reply(report={"seen": SEEN, "draw": np.random.random()})  # noqa: NPY002

    def run(self, air):
        collisions = [air.round(step.encode(), 8) for step in self.steps]
        return eval(self.then, globals() | {"air": air, "collisions": collisions})


@testbed.register_experiment("roll-call")
class RollCall:
    """An announcement of a number, and then each node in turn says it back."""

    def __init__(self, numbers: int = 10):
        if numbers < 1:
            raise ValueError("numbers must be 1 or more")
        self.numbers, self.last = numbers, 0

    def answer(self, frame):
        if not frame.identifier:
            self.last = frame.payload[0]
            return None
        return testbed.Reply([self.last / 10] * 16)

    def run(self, air):
        requests = []
        for number in range(self.numbers):
            requests.append(testbed.Request(bytes([number]) * 300, receivers=[]))
            requests += [testbed.Request(b"", 16, [name]) for name in air.receivers]
        said = []
        for collision in air.rounds(requests):
            for gain in collision.gains.values():
                said.append(round(10 * (collision.symbols.mean() / gain).real))
        return {"said": said}


@testbed.register_experiment("ones")
class Ones:
    """Each round records how far the end of a constant reply has turned, in cycles."""

    def __init__(self, symbols: int, rounds: int = 4, size: float = 1):
        self.symbols, self.rounds, self.size = symbols, rounds, size

    def answer(self, frame):
        return testbed.Reply(np.full(frame.reply_symbols, self.size))

    def run(self, air):
        for _ in range(self.rounds):
            collision = air.round(b"", self.symbols, air.receivers[:1])
            (gain,), symbols = collision.gains.values(), collision.symbols
            collision.record(
                turned=np.angle(symbols[-64:].mean() / symbols[:64].mean()) / (2 * np.pi),
                said_over_seen=collision.noise_power
                / np.mean(abs(symbols - gain * self.size) ** 2),
            )


def hang():
    time.sleep(1e6)


def leave():
    os._exit(3)


@testbed.register_experiment("chorus")
class Chorus:
    """Each node sends its own symbols to a call. They add up as numbers if all is corrected."""

    def answer(self, frame):
        symbols = frame.rng.choice([-1.0, 1.0], frame.reply_symbols)
        return testbed.Reply(symbols, report=symbols)

    def run(self, air):
        for _ in range(8):
            call = air.call(bytes(32), 200)
            sent = sum(call.reports().values())
            gain = sent @ call.symbols / (sent @ sent)
            error = np.mean(abs(call.symbols / gain - sent) ** 2) / np.mean(sent**2)
            call.record(error=error, nodes=len(call.reports()))
