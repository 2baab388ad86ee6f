import numpy as np

import testbed


@testbed.register_experiment("gauge")
class Gauge:
    def __init__(self, rounds: int = 2):
        self.rounds = rounds

    def answer(self, frame):
        return testbed.Reply()

    def run(self, air):
        for n in range(self.rounds):
            air.round(b"").record(
                level=n / 4,
                delay=[1.5, np.inf][n % 2],
                word=b"\x1e\x05",
                gain=1 + 2j,
                taps=np.arange(3),
                by_node={"alpha": n, "beta": -n},
            )
        return {"worst": np.inf, "rounds": self.rounds}
