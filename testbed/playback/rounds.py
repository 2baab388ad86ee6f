"""Make a recorded round a `LiveRound` again."""

from dataclasses import dataclass, replace

import numpy as np

from testbed.codes import Codebook
from testbed.decoders import Decoding, RoundDecoder
from testbed.decoders.verdict import Verdict, checked_verdict
from testbed.dsp.kernels import Samples
from testbed.experiments import payload, values
from testbed.fit.whitening import Whitener
from testbed.link.frame import Frame, Kind
from testbed.link.window import AckWindow, ack_part
from testbed.rounds.live import LiveRound, Span
from testbed.trial.transcript import Asked, Heard


@dataclass(frozen=True, eq=False)
class _Recorded:
    """`testbed.rounds.live.Reception` says what each name means."""

    window: AckWindow
    acks: AckWindow
    reply: Samples
    noise: float
    is_blank = has_clipped_symbols = False

    def symbols(self, _decoding: Decoding | None) -> Samples:
        return self.reply.copy()

    def noise_power(self, _decoding: Decoding | None) -> float:
        return self.noise


def revived(asked: Asked, heard: Heard, receivers: tuple[str, ...], ack_symbols: int) -> LiveRound:
    """All but its samples and its verdict. Raises ValueError or the like for a damaged one."""
    names, count = asked.receivers, asked.reply_symbols
    for account in heard.accounts.values():
        values.unpack(account.report or "null")
    live = LiveRound(
        Frame(0, 0, heard.sequence, "", ack_symbols, heard.turnaround_symbols, ()),
        names,
        reply_symbols=count,
        pause_symbols=payload.pause_symbols(Kind.EXPERIMENT) * bool(count and names),
        sessions=dict.fromkeys(names or receivers),
        is_to_all=names == receivers,
        muted=frozenset(heard.muted),
        mistimed=heard.mistimed,
    )
    live.frame_symbols, live.capture = heard.frame_symbols, Span(0, 0)
    live.addressing = heard.addressing
    live.faults, live.accounts = heard.faults, heard.accounts
    live.unlisted = heard.unlisted or {}
    if rows := heard.other_antennas:
        live.other_antennas = np.array([np.frombuffer(row, "<c8").reshape(count) for row in rows])
    return live


def receive(
    live: LiveRound, heard: Heard, window: AckWindow, book: Codebook | None, noise: float
) -> None:
    """Give it its samples, and its verdict unless it is a call. Raises as `revived` does."""
    acks, count = window, live.reply_symbols
    kind = "<c8" if len(heard.symbols) == 8 * count else "<c16"
    reply: Samples = np.frombuffer(heard.symbols, kind).reshape(count)
    if not book:
        live.reception = _Recorded(window, acks, reply, noise)
        return
    window.require(book)
    if count:
        acks, end = ack_part(window, book), np.frombuffer(heard.acks_end, "<c8")
        if len(end):
            acks = replace(acks, samples=np.concatenate([acks.samples[: -len(end)], end]))
    live.reception = _Recorded(window, acks, reply, noise)
    verdict = checked_verdict(Verdict(heard.acknowledged, heard.uncertain, heard.reason), book)
    measured = {i: heard.measurements[i] for i in verdict.acknowledged if heard.measurements}
    live.decoding = Decoding(
        verdict,
        checked_verdict(Verdict(heard.decoder_said), book).acknowledged,
        Verdict(measurements=measured),
        np.zeros(0, np.complex64),
        acks,
        Whitener(),
        gains=np.frombuffer(heard.gains, "<c16").reshape(book.receivers) if heard.gains else None,
    )


def decode_anew(live: LiveRound, decoder: RoundDecoder) -> None:
    """The gains are the joint fit's whatever the decoder, and so stay as they were recorded."""
    assert live.decoding
    live.decoding = replace(decoder.decode(live.decoding.window), gains=live.decoding.gains)
