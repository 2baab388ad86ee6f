"""Federated learning of handwritten digits, in which the air adds up the nodes' updates.

    python examples/shards.py
    testbed run --import examples/learn.py --experiment learn --coherent --fast
    testbed sweep examples/learn.yaml --out learn

In each step the basestation broadcasts the model, each node trains it on its own shard, and the
model moves by the mean of their changes (federated averaging: McMahan and others, AISTATS 2017).
The nodes need only NumPy, and each its own shard. Run it in the folder of any hardware.yaml.
"""

import time
from typing import Literal

import numpy as np

import testbed

PIXELS, HIDDEN, DIGITS = 64, 64, 10
SIZE = (PIXELS + DIGITS) * HIDDEN
RATE, EPOCHS = 0.5, 3
SYMBOLS_FOR_A_VALUE = 2
"""When nodes take turns: 8 bits, in 16-QAM with no error, code or pilot."""


def layers(weights):
    first, second = np.split(weights, [PIXELS * HIDDEN])
    return first.reshape(PIXELS, HIDDEN), second.reshape(HIDDEN, DIGITS)


def forward(weights, images):
    first, second = layers(weights)
    hidden = np.maximum(images @ first, 0)
    return hidden, hidden @ second


def trained(weights, images, digits):
    """After some steps down the gradient of the cross-entropy."""
    for _ in range(EPOCHS):
        hidden, scores = forward(weights, images)
        odds = np.exp(scores - scores.max(axis=1, keepdims=True))
        errors = (odds / odds.sum(axis=1, keepdims=True) - np.eye(DIGITS)[digits]) / len(digits)
        back = errors @ layers(weights)[1].T * (hidden > 0)
        weights = weights - RATE * np.r_[(images.T @ back).ravel(), (hidden.T @ errors).ravel()]
    return weights


@testbed.register_experiment("learn")
class Learn:
    """Train for so many `steps`, or else for so many `seconds` of air.

    With `average="turns"`, nodes take turns and make no errors. `training_s` stands for the time
    that a larger model would take on a node.
    """

    def __init__(
        self,
        steps: int = 30,
        seconds: float | None = None,
        average: Literal["air", "turns"] = "air",
        training_s: float = 0.0,
    ):
        self.steps, self.seconds = steps, seconds
        self.average, self.training_s = average, training_s

    def setup(self, node):
        self.shard = dict(np.load(node.folder / "shards" / f"{node.name}.npz"))

    def receive(self, message):
        weights = np.frombuffer(message, np.float16).astype(float)
        self.change = trained(weights, self.shard["x"], self.shard["y"]) - weights
        time.sleep(self.training_s)

    def contribute(self):
        return self.change

    def step(self, air, weights):
        """The whole protocol."""
        names = air.broadcast(weights.astype(np.float16))
        if self.average == "turns":
            return weights + self.in_turns(air, names)
        total = air.sum(SIZE)
        return weights + total.values / max(len(total.nodes), 1)

    def answer(self, _frame):
        return testbed.Reply(report=self.change)

    def in_turns(self, air, names):
        """The baseline is given its numbers off the air, and is charged only for their symbols."""
        if not names:
            return 0
        first = air.round(b"", SYMBOLS_FOR_A_VALUE * SIZE, names)
        air.wait((len(names) - 1) * first.reply_s)
        return np.mean(list(first.reports().values()) or [0], axis=0)

    def run(self, air):
        weights, steps = air.rng.normal(0, 0.1, SIZE), 0
        while steps < self.steps or self.seconds:
            stepped = self.step(air, weights)
            if self.seconds and air.seconds > self.seconds:
                break
            weights, steps = stepped, steps + 1
        test = np.load("shards/test.npz")
        right = forward(weights, test["x"])[1].argmax(axis=1) == test["y"]
        return {"accuracy": right.mean(), "steps_done": steps}
