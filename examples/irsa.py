"""Irregular repetition slotted ALOHA, with cancellation on the received symbols.

    testbed run --import examples/irsa.py --experiment irsa --set slots=10 --fast
    testbed sweep examples/irsa.yaml --out irsa

Each node sends one packet in a few random slots of a frame. The basestation reads the slots that
hold a single packet, takes that packet out of its other slots, and looks again (G. Liva, IEEE
Transactions on Communications 59(2), 2011). The ideal model does the same on paper, where a slot is
read if and only if one packet is left in it. Its loss is recorded as `loss_theory`.
"""

import functools
import random
import zlib

import numpy as np

import testbed

DEGREES, DEGREE_SHARES = (2, 3, 8), (0.5, 0.28, 0.22)
"""Liva's distribution for how many copies a node sends."""
ITERATIONS = 20
SLOT_SYMBOLS = 64
"""A random word of 32 bits, which also chooses the slots, and its CRC."""
ALONE = 0.2
"""A packet is alone in its slot if what it leaves there has under this share of its own power.
So one that is 7 dB above the rest is captured in any case: compare on equally strong nodes."""


def symbols_of(word):
    packet = word + zlib.crc32(word).to_bytes(4, "big")
    return np.float32(2) * np.unpackbits(np.frombuffer(packet, np.uint8)) - 1


@functools.lru_cache(maxsize=1024)
def slots_of(word, slots):
    choice = random.Random(word)
    return choice.sample(range(slots), min(choice.choices(DEGREES, DEGREE_SHARES)[0], slots))


def read(received, known, capture):
    """The words whose CRC passes in those (slots, symbols), once the known packets are taken out.

    `known` projects each slot onto its known packets, which fits them all with any gains.
    """

    def known_part(rows):
        return (known @ rows[..., None])[..., 0]

    left = received - known_part(received.real) - 1j * known_part(received.imag)
    left *= np.exp(-0.5j * np.angle(np.sum(left**2, axis=1, keepdims=True)))  # BPSK is real.
    levels = left.real
    for _ in range(3):  # The fit has taken a part of the wanted packet too. Put that back.
        signs, gains = np.sign(levels), np.mean(abs(levels), axis=1, keepdims=True)
        levels = left.real + gains * known_part(signs)
    others = np.mean((levels - gains * signs) ** 2 + left.imag**2, axis=1)
    bits = np.packbits(levels[(others < ALONE * gains[:, 0] ** 2) | capture] > 0, axis=1)
    packets = [row.tobytes() for row in (*bits, *~bits)]  # The phase was found but for its sign.
    return {p[:4] for p in packets if zlib.crc32(p[:4]).to_bytes(4, "big") == p[4:]}


def receive(symbols, capture):
    """The words that are found in a frame."""
    received = symbols.reshape(-1, SLOT_SYMBOLS).astype(np.complex64)
    known = np.zeros((len(received), SLOT_SYMBOLS, SLOT_SYMBOLS), np.float32)
    found, changed = set(), range(len(received))
    for _ in range(ITERATIONS):
        new = read(received[changed], known[changed], capture) - found
        found |= new
        for word in sorted(new):
            packet, slots = symbols_of(word), slots_of(word, len(received))
            fresh = packet - known[slots] @ packet  # One step of Gram and Schmidt.
            fresh /= np.sqrt(np.sum(fresh**2, axis=1, keepdims=True) + 1e-3)
            known[slots] += fresh[:, :, None] * fresh[:, None, :]
        if not (
            changed := sorted({slot for word in new for slot in slots_of(word, len(received))})
        ):
            break
    return found


def ideally_lost(words, slots):
    """How many of those the ideal model loses."""
    waiting = [slots_of(word, slots) for word in words]
    for _ in range(ITERATIONS):
        counts = np.bincount([slot for own in waiting for slot in own], minlength=slots).tolist()
        waiting = [own for own in waiting if all(counts[slot] > 1 for slot in own)]
    return len(waiting)


@testbed.register_experiment("irsa")
class Irsa:
    """Coded slotted ALOHA. With `load`, so many packets a slot are sent, and else one by each node.

    With `capture`, a packet is also read from a slot that holds weaker ones.
    """

    def __init__(
        self, slots: int = 200, load: float | None = None, frames: int = 10, capture: bool = False
    ):
        if not 1 <= slots <= 512:
            raise ValueError("slots must be 1 to 512")
        self.slots, self.frames, self.capture = slots, frames, capture
        self.senders = None if load is None else round(load * slots)

    def answer(self, frame):
        word = frame.rng.bytes(4)
        symbols = np.zeros((self.slots, SLOT_SYMBOLS), np.complex64)
        symbols[slots_of(word, self.slots)] = symbols_of(word)
        return testbed.Reply(symbols.ravel(), ack=False, report=word)

    def run(self, air):
        count = len(air.receivers) if self.senders is None else self.senders
        if not 1 <= count <= len(air.receivers):
            raise ValueError(f"that load needs {count} nodes, and there are {len(air.receivers)}")
        losses = []
        for _ in range(self.frames):
            collision = air.round(b"", self.slots * SLOT_SYMBOLS, air.receivers[:count])
            found, sent = receive(collision.symbols, self.capture), collision.reports().values()
            # A node that missed the frame has lost its packet too, in the ideal model as well.
            lost = count - len(found.intersection(sent))
            ideal = count - len(sent) + ideally_lost(sent, self.slots)
            collision.record(lost=lost, loss=lost / count, loss_theory=ideal / count)
            losses.append(lost / count)
        return {"loss": np.mean(losses), "throughput": (1 - np.mean(losses)) * count / self.slots}
