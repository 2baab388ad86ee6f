"""Each USRP model's gains and link budget. The files that are named are UHD's."""

from dataclasses import dataclass

from testbed.config.radio import uhd_arguments
from testbed.config.radio.budget import Budget
from testbed.config.radio.gains import GainRanges

_B2XX_MOST_DBM = 20.0
"""At its full gain (usrp_b200.dox)."""
_B2XX_NOISE_FIGURE_DB = 8.0


@dataclass(frozen=True)
class Usrp:
    """`names` are how UHD's names for such boards begin. Both gains go from 0 up."""

    names: tuple[str, ...]
    most_tx_db: float
    most_rx_db: float
    figures: Budget | None = None

    @property
    def budget(self) -> Budget:
        """Without figures of its own, it is assumed to match a B2xx when both are at full gain."""
        return self.figures or Budget(_B2XX_MOST_DBM - self.most_tx_db, _B2XX_NOISE_FIGURE_DB)

    def ranges(self, model: str) -> GainRanges:
        """As UHD would give them."""
        return GainRanges(model=model, tx_db=(0, self.most_tx_db), rx_db=(0, self.most_rx_db))


_X410_FIGURES = Budget(-33.0, _B2XX_NOISE_FIGURE_DB, full_scale_dbm=13.0, saturates_at_db=55.0)
"""By its calibration tables at 1 GHz (host/lib/rc/cal), it gives -33 dBm at a gain of 0, -3 at 30,
and at most 22. From 0.6 to 2.7 GHz, both ways stay within 3 dB of these figures."""
_X440_FIGURES = Budget(1.0, _B2XX_NOISE_FIGURE_DB)
"""Its power is from fbx.dox."""

_USRPS = (
    # ad9361_ctrl.hpp, and e3xx_constants.hpp
    Usrp(("b2",), 89.75, 76, Budget(_B2XX_MOST_DBM - 89.75, _B2XX_NOISE_FIGURE_DB, is_known=True)),
    Usrp(("e3",), 89.75, 76),
    # An SBX or UBX has 31.5 dB each way (db_sbx_common.hpp, db_ubx.cpp). For RX, the motherboard's
    # converter adds 6.5 dB (usrp2_impl.cpp) or 6 dB (x300_radio_control.cpp).
    Usrp(("n2", "usrp2"), 31.5, 38),
    Usrp(("x3", "ni-2974"), 31.5, 37.5),
    Usrp(("n30", "n31"), 65, 75),  # magnesium_constants.hpp
    Usrp(("n32",), 60, 60),  # rhodium_constants.hpp
    Usrp(("x410",), 60, 60, _X410_FIGURES),  # zbx_constants.hpp
    Usrp(("x440",), 0, 0, _X440_FIGURES),  # fbx_dboard.hpp
)
_OTHER = Usrp((), 89.75, 76)
"""A model that is not listed is given a B2xx's scale, until it reports its own."""
_USUAL_MODELS = {"usrp2": "n210", "x300": "x310", "n3xx": "n310", "x4xx": "x410", "e3xx": "e320"}
"""For each `type` in a device's arguments."""


def usrp_named(model: str) -> Usrp:
    """For a name that `get_mboard_name` gives, such as B210, N210r4 or x410."""
    return next((each for each in _USRPS if model.casefold().startswith(each.names)), _OTHER)


def model_in(args: str) -> str:
    """The model that `product` or `type` suggests, or else a B200."""
    pairs = uhd_arguments.parse(args.casefold())
    return (pairs.get("product") or _USUAL_MODELS.get(pairs.get("type", ""), "b200")).upper()
