"""Labs whose interference is known exactly."""

from tests.support.labs import sim_lab


def tone_at(offset_hz, inr_db):
    return {"kind": "tone", "offset": offset_hz, "inr_db": inr_db}


def bursts_at(offset_hz, inr_db, length_s, period_s):
    return tone_at(offset_hz, inr_db) | {"kind": "bursts", "length": length_s, "period": period_s}


def interfered_lab(sims, *sources):
    """Only the basestation hears them, and its crystal is exact, so it hears them at `offset`."""
    interference = [source | {"heard_by": "basestation"} for source in sources]
    return sim_lab(sims, basestation={"sim": {"ppm": 0}}, sim={"interference": interference})
