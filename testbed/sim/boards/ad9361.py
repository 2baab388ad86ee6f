"""A Pluto's IIO attributes: what it offers, refuses and rounds, and what other programs leave."""

import errno
from collections import defaultdict

from testbed.sim.boards import tdd

PHY, DAC, ADC, TDD = "iio:device0", "iio:device2", "iio:device3", "iio:device4"
_NAMES = {
    PHY: "ad9361-phy",
    DAC: "cf-ad9361-dds-core-lpc",
    ADC: "cf-ad9361-lpc",
    TDD: "iio-axi-tdd-0",
}

Key = tuple[str, str, str, str]
"""Device, INPUT or OUTPUT, channel and attribute. A device's own have the middle two empty,
and its debug attributes have DEBUG for a direction."""

RATE: Key = (PHY, "INPUT", "voltage0", "sampling_frequency")
GAIN_MODE: Key = (PHY, "INPUT", "voltage0", "gain_control_mode")
RX_GAIN: Key = (PHY, "INPUT", "voltage0", "hardwaregain")
TX_GAIN: Key = (PHY, "OUTPUT", "voltage0", "hardwaregain")
RX_LO: Key = (PHY, "OUTPUT", "altvoltage0", "frequency")
TX_LO: Key = (PHY, "OUTPUT", "altvoltage1", "frequency")
RX_POWERDOWN: Key = (PHY, "OUTPUT", "altvoltage0", "powerdown")
TX_POWERDOWN: Key = (PHY, "OUTPUT", "altvoltage1", "powerdown")
DDS_SCALES: list[Key] = [(DAC, "OUTPUT", f"altvoltage{n}", "scale") for n in range(4)]
SECOND_TX_GAIN: Key = (PHY, "OUTPUT", "voltage1", "hardwaregain")
SECOND_DDS_SCALES: list[Key] = [(DAC, "OUTPUT", f"altvoltage{n}", "scale") for n in range(4, 8)]
FPGA_RATES: list[Key] = [
    (ADC, "INPUT", "voltage0", "sampling_frequency"),
    (DAC, "OUTPUT", "voltage0", "sampling_frequency"),
]
"""The chip's rate, or an eighth of it."""
ENSM_MODE: Key = (PHY, "", "", "ensm_mode")
DC_TRACKING: Key = (PHY, "INPUT", "voltage0", "bb_dc_offset_tracking_en")
IMAGE_TRACKING: Key = (PHY, "INPUT", "voltage0", "quadrature_tracking_en")
_BIST_TONE: Key = (PHY, "DEBUG", "", "bist_tone")

# Each of these tables gives the value at power-on, and then one that some program leaves.
_EITHER_PATH: dict[Key, tuple[str, str]] = {
    ENSM_MODE: ("fdd", "sleep"),
    (PHY, "DEBUG", "", "loopback"): ("0", "1"),  # pgreenland's test_timestamp_loopback.c
    (PHY, "DEBUG", "", "bist_prbs"): ("0", "2"),
    _BIST_TONE: ("0", "2"),
}
_RX_PATH = _EITHER_PATH | {
    RX_POWERDOWN: ("0", "1"),  # SoapyPlutoSDR's closeStream, and so gqrx
    (PHY, "OUTPUT", "altvoltage0", "external"): ("0", "1"),
    (PHY, "INPUT", "voltage0", "rf_port_select"): ("A_BALANCED", "TX_MONITOR1"),
    **{(ADC, "INPUT", f"voltage{n}", "calibscale"): ("1.000000", "0.000000") for n in range(2)},
}
_TX_PATH = _EITHER_PATH | {
    TX_POWERDOWN: ("0", "1"),
    (PHY, "OUTPUT", "altvoltage1", "external"): ("0", "1"),
    (PHY, "OUTPUT", "voltage0", "rf_port_select"): ("A", "B"),
    **{(DAC, "OUTPUT", f"voltage{n}", "calibscale"): ("1.000000", "0.000000") for n in range(2)},
}
LEFTOVERS = {
    **_RX_PATH,
    **_TX_PATH,
    DC_TRACKING: ("1", "0"),
    IMAGE_TRACKING: ("1", "0"),
    (PHY, "INPUT", "voltage0", "rf_dc_offset_tracking_en"): ("1", "0"),
    (PHY, "", "", "calib_mode"): ("auto", "manual"),
    (PHY, "", "", "trx_rate_governor"): ("nominal", "highest_osr"),
    (PHY, "INPUT", "out", "voltage_filter_fir_en"): ("0", "1"),
    GAIN_MODE: ("slow_attack", "fast_attack"),
    TX_GAIN: ("-10", "0"),
    **{(*key[:3], "raw"): ("0", "1") for key in DDS_SCALES},
}

_AT_POWER_ON: dict[Key, str] = {
    RATE: "30720000",
    RX_GAIN: "71",
    RX_LO: "2400000000",
    TX_LO: "2450000000",
    (PHY, "INPUT", "voltage0", "rf_bandwidth"): "18000000",
    (PHY, "OUTPUT", "voltage0", "rf_bandwidth"): "18000000",
    (PHY, "", "", "filter_fir_config"): "FIR Rx: 0,0 Tx: 0,0",
    (PHY, "", "", "tx_path_rates"): (
        "BBPLL:983040000 DAC:122880000 T2:122880000 T1:61440000 TF:30720000 TXSAMP:30720000"
    ),
    **dict.fromkeys(FPGA_RATES, "1"),
    **dict.fromkeys(DDS_SCALES, "0.25"),
    **{key: usual for key, (usual, _) in LEFTOVERS.items()},
}
_FPGA_FILTERS: dict[Key, str] = {
    (*key[:3], "sampling_frequency_available"): "" for key in FPGA_RATES
}
_SECOND_CHANNEL: dict[Key, str] = {
    SECOND_TX_GAIN: "-10",
    **dict.fromkeys(SECOND_DDS_SCALES, "0.25"),
    **{(*key[:3], "raw"): "0" for key in SECOND_DDS_SCALES},
}
_RANGE_AND_STEP = {
    RATE: (520833, 61.44e6, 1),
    TX_GAIN: (-89.75, 0, 0.25),
    RX_LO: (325e6, 3.8e9, 2.384),
    TX_LO: (325e6, 3.8e9, 2.384),
}
_RX_GAIN_TABLES = {1.3e9: (-1, 73), 4e9: (-3, 71), 6e9: (-10, 62)}
"""By the top of each band. A gain below its table is raised, and one above it is refused
(ad9361.c, find_table_index)."""
_DTD = (
    "<!DOCTYPE context [<!ELEMENT context (device | context-attribute)*>"
    "<!ELEMENT context-attribute EMPTY><!ELEMENT device (channel | attribute | debug-attribute)*>"
    "<!ELEMENT channel (scan-element?, attribute*)><!ELEMENT attribute EMPTY>"
    "<!ELEMENT scan-element EMPTY><!ELEMENT debug-attribute EMPTY>"
    + "".join(
        f"<!ATTLIST {element} {' '.join(f'{name} CDATA #IMPLIED' for name in names.split())}>"
        for element, names in {
            "context": "name description",
            "context-attribute": "name value",
            "device": "id name",
            "channel": "id type",
            "scan-element": "index format",
            "attribute": "name",
            "debug-attribute": "name",
        }.items()
    )
    + "]>"
)


class Attributes:
    """Failures are OSError, with the errno that the kernel driver gives."""

    def __init__(self, firmware: str, two_channels: bool, fpga_filters: bool) -> None:
        self._values = _AT_POWER_ON | (_SECOND_CHANNEL if two_channels else {})
        self._values |= _FPGA_FILTERS if fpga_filters else {}
        self._fpga_filters = fpga_filters
        self._engine = tdd.engine_of(firmware)

    def use(self) -> None:
        """Take on all at once what various other programs leave behind."""
        self._values |= {key: left for key, (_, left) in LEFTOVERS.items()}
        self._values |= dict.fromkeys(FPGA_RATES, "8") if self._fpga_filters else {}
        if self._engine:
            self._engine.use()

    def reaches_antenna(self, core: str) -> bool:
        """Whether the samples of the ADC or the DAC core are those of the air."""
        path, rate = (_RX_PATH, FPGA_RATES[0]) if core == ADC else (_TX_PATH, FPGA_RATES[1])
        as_usual = all(self._values[key] == usual for key, (usual, _) in path.items())
        return as_usual and self._values[rate] == "1"

    def holds(self, core: str) -> bool:
        """Whether the FPGA's timing engine keeps the transfers of that core from starting."""
        output = tdd.RX_OUTPUT if core == ADC else tdd.TX_OUTPUT
        return self._engine is not None and self._engine.holds(output)

    def keys(self) -> list[Key]:
        """The attributes that this board has."""
        return [*self._values, *self._engine_values()]

    def number(self, key: Key) -> float:
        """A numeric attribute's true value."""
        return float(self._values[key])

    def read(self, key: Key) -> str:
        """An attribute as the board prints it."""
        if key[0] == TDD and key in (registers := self._engine_values()):
            return registers[key]
        if key not in self._values:
            raise OSError(errno.ENOENT, "no such attribute")
        if key in FPGA_RATES:
            return str(int(self.read(RATE)) // int(self._values[key]))
        if key[3] == "sampling_frequency_available":
            return f"{self.read(RATE)} {int(self.read(RATE)) // 8}"
        if key in (RX_GAIN, TX_GAIN):
            return f"{self.number(key):.6f} dB"
        if key in _RANGE_AND_STEP:
            return str(int(self.number(key) - 0.5))  # Real boards print 1999999 for 2 MS/s.
        return self._values[key]

    def write(self, key: Key, text: str) -> None:
        """Set an attribute to the nearest value that the chip has."""
        self.read(key)
        if key[0] == TDD and self._engine:
            self._engine.write(key[2], key[3], text)
            return
        asleep = self._values[ENSM_MODE] == "sleep"
        if asleep and key[0] == PHY and key[1] != "DEBUG" and key != ENSM_MODE:
            raise OSError(errno.EINVAL, "the chip is asleep")
        if key == _BIST_TONE:
            text, _frequency, _level, _mask = text.split()
        if key == RX_GAIN and self._values[GAIN_MODE] != "manual":
            raise OSError(errno.EOPNOTSUPP, "the AGC has the gain")
        if key == RX_GAIN:
            text = str(self._from_gain_table(float(text)))
        if key in _RANGE_AND_STEP:
            low, high, step = _RANGE_AND_STEP[key]
            whole_only = key != TX_GAIN
            if (whole_only and not text.isdigit()) or not low <= float(text) <= high:
                raise OSError(errno.EINVAL, "out of range")
            text = repr(round(float(text) / step) * step)
        if key in FPGA_RATES:
            text = "1" if text == self.read(RATE) else "8"
        self._values[key] = text

    def _from_gain_table(self, gain_db: float) -> int:
        band_hz = min(top_hz for top_hz in _RX_GAIN_TABLES if self.number(RX_LO) <= top_hz)
        least_db, most_db = _RX_GAIN_TABLES[band_hz]
        if gain_db > most_db:
            raise OSError(errno.EINVAL, "out of range")
        return max(round(gain_db), least_db)

    def _engine_values(self) -> dict[Key, str]:
        registers = self._engine.registers if self._engine else {}
        return {
            (TDD, "OUTPUT" if output else "", output, name): value
            for (output, name), value in registers.items()
        }


def context_xml(attributes: dict[str, str], keys: list[Key]) -> bytes:
    """What iiod's PRINT answers."""
    channels: dict[tuple[str, str, str], str] = defaultdict(str)
    for device, direction, form in ((ADC, "INPUT", "le:S12/16"), (DAC, "OUTPUT", "le:S16/16")):
        for index in range(2):
            element = f'<scan-element index="{index}" format="{form}&gt;&gt;0"/>'
            channels[device, direction, f"voltage{index}"] = element
    for *channel, name in keys:
        element = "debug-attribute" if channel[1] == "DEBUG" else "attribute"
        channels[channel[0], channel[1], channel[2]] += f'<{element} name="{name}"/>'
    xml = (
        f'<?xml version="1.0" encoding="utf-8"?>{_DTD}<context name="local" description="emulated">'
    )
    for name, value in attributes.items():
        xml += f'<context-attribute name="{name}" value="{value}"/>'
    for device in sorted({key[0] for key in keys}):
        xml += f'<device id="{device}" name="{_NAMES[device]}">'
        for (owner, direction, channel_id), inner in channels.items():
            wrapped = f'<channel id="{channel_id}" type="{direction.lower()}">{inner}</channel>'
            xml += (wrapped if channel_id else inner) if owner == device else ""
        xml += '<debug-attribute name="direct_reg_access"/></device>'
    return f"{xml}</context>".encode()
