"""The USRPs that can be emulated, as far as clocks, ports, gains and tuning steps go.

The figures are kept apart from the backend's own, so that a slip in either shows in a test.
"""

from dataclasses import dataclass, replace

from testbed.config.radio import uhd_arguments
from testbed.config.radio.uhd import UhdSettings

_ASSUMED_STEP_HZ = 1.0
"""For the synthesisers that tune finely."""


@dataclass(frozen=True)
class Model:
    """`name` is UHD's. The first of `clocks_hz` is the default, and a B2xx takes any clock.

    Gains go from 0 up to their first figure, in steps of the second. The first antenna in each
    direction is the port that can do both, and the second for RX is the usual one. A board that
    `keeps_reference` has been left on an external one, which is no longer plugged in. One with a
    `low_band` cuts its RX gain, up to that frequency, to that many dB, and does not report this.
    """

    name: str
    channels: int
    clocks_hz: tuple[float, ...]
    band_hz: tuple[float, float]
    step_hz: float
    tx_gain_db: tuple[float, float]
    rx_gain_db: tuple[float, float]
    tx_antennas: tuple[str, ...] = ("TX/RX", "CAL")
    rx_antennas: tuple[str, ...] = ("TX/RX", "RX2", "CAL")
    rfnoc: bool = True
    keeps_reference: bool = False
    low_band: tuple[float, float] = (0, 0)

    def shim_arguments(self) -> dict[str, str]:
        """As soapy_shim.cpp reads them."""
        lists = {
            "model": (self.name,),
            "channels": (self.channels,),
            "clocks": self.clocks_hz,
            "cic": (255 if self.rfnoc else 128,),
            "half_bands": () if self.rfnoc else (2,),
            "keeps_reference": (1,) if self.keeps_reference else (),
            "band": (*self.band_hz, self.step_hz),
            "tx_gains": (0, *self.tx_gain_db),
            "rx_gains": (0, *self.rx_gain_db),
            "low_band": self.low_band,
            "tx_ports": self.tx_antennas,
            "rx_ports": self.rx_antennas,
        }
        return {key: ":".join(map(str, values)) for key, values in lists.items() if values}


_B200 = Model(
    name="B200",
    channels=1,
    clocks_hz=(),
    band_hz=(50e6, 6e9),
    step_hz=2.384,
    tx_gain_db=(89.75, 0.25),
    rx_gain_db=(76, 1),
    tx_antennas=("TX/RX",),
    rx_antennas=("TX/RX", "RX2"),
    rfnoc=False,
)
MODELS = {
    "b200": _B200,
    "b210": replace(_B200, name="B210", channels=2),
    # With an SBX, whose synthesiser divides 25 MHz into 4,095 steps (adf435x.hpp).
    # The converter adds 6.5 dB of RX gain to the SBX's (usrp2_impl.cpp).
    "n210": Model(
        name="N210r4",
        channels=1,
        clocks_hz=(100e6,),
        band_hz=(400e6, 4.4e9),
        step_hz=25e6 / 4095,
        tx_gain_db=(31.5, 0.5),
        rx_gain_db=(38, 0.5),
        rfnoc=False,
    ),
    # With two UBXs, whose synthesisers do that to 50 MHz (db_ubx.cpp, max287x.hpp).
    # The converter adds 6 dB of RX gain to a UBX's (x300_radio_control.cpp).
    "x310": Model(
        name="X310",
        channels=2,
        clocks_hz=(200e6, 184.32e6),
        band_hz=(10e6, 6e9),
        step_hz=50e6 / 4095,
        tx_gain_db=(31.5, 0.5),
        rx_gain_db=(37.5, 0.5),
    ),
    # magnesium_constants.hpp
    "n310": Model(
        name="n310",
        channels=4,
        clocks_hz=(125e6, 122.88e6, 153.6e6),
        band_hz=(1e6, 6e9),
        step_hz=_ASSUMED_STEP_HZ,
        tx_gain_db=(65, 0.5),
        rx_gain_db=(75, 0.5),
        tx_antennas=("TX/RX",),
        rx_antennas=("TX/RX", "RX2", "CAL", "LOCAL"),
        keeps_reference=True,
    ),
    # rhodium_constants.hpp
    "n320": Model(
        name="n320",
        channels=2,
        clocks_hz=(245.76e6, 200e6, 250e6),
        band_hz=(1e6, 6e9),
        step_hz=_ASSUMED_STEP_HZ,
        tx_gain_db=(60, 1),
        rx_gain_db=(60, 1),
        tx_antennas=("TX/RX", "CAL", "TERM"),
        rx_antennas=("TX/RX", "RX2", "CAL", "TERM"),
        keeps_reference=True,
    ),
    # zbx_constants.hpp, with an FPGA image of 200 MHz.
    "x410": Model(
        name="x410",
        channels=4,
        clocks_hz=(245.76e6, 250e6),
        band_hz=(1e6, 8e9),
        step_hz=_ASSUMED_STEP_HZ,
        tx_gain_db=(60, 1),
        rx_gain_db=(60, 1),
        tx_antennas=("TX/RX0", "CAL_LOOPBACK"),
        rx_antennas=("TX/RX0", "RX1", "CAL_LOOPBACK", "TERMINATION"),
        keeps_reference=True,
        low_band=(500e6, 38),
    ),
}
# It has no gain (fbx_dboard.hpp). In all else it is emulated as an X410.
MODELS["x440"] = replace(
    MODELS["x410"], name="x440", tx_gain_db=(0, 1), rx_gain_db=(0, 1), low_band=(0, 0)
)
_BY_TYPE = {"usrp2": "n210", "x300": "x310", "n3xx": "n310", "x4xx": "x410"}


def choose_model(chosen: str | None, stated: UhdSettings) -> Model:
    """The one that `sim` names, or else that `args` does, or else a B2xx with enough channels."""
    pairs = uhd_arguments.parse(stated.args.casefold())
    for name in (chosen, pairs.get("product"), _BY_TYPE.get(pairs.get("type", ""))):
        if name in MODELS:
            return MODELS[name]
    return MODELS["b210" if stated.channel else "b200"]
