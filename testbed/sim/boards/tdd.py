"""The timing engine in a Pluto's FPGA, after library/axi_tdd of analogdevicesinc/hdl."""

import re

RX_OUTPUT, TX_OUTPUT = "channel1", "channel2"
_OUTPUTS = ("channel0", RX_OUTPUT, TX_OUTPUT)
_RUNNING = ("", "enable")


class TimingEngine:
    """`registers` go by output and attribute. The engine's own has no output.

    `passing` has the level of each output at power-on, which is the one that lets its stream run.
    """

    def __init__(self, passing: str) -> None:
        self._passing = dict(zip(_OUTPUTS, passing, strict=True))
        self._levels = self._passing
        self.registers = {_RUNNING: "0"} | {
            (output, name): "0" for output in _OUTPUTS for name in ("enable", "polarity")
        }

    def use(self) -> None:
        """End as pyadi-iio's examples/pluto_tddn.py does, which leaves every output low."""
        for output in _OUTPUTS:
            self.write(output, "enable", "1")
        self.write(*_RUNNING, "1")
        self.write(*_RUNNING, "0")

    def write(self, output: str, name: str, value: str) -> None:
        """A running engine ignores a new polarity, and its outputs take the one that it has."""
        if name != "polarity" or not self._is_running:
            self.registers[output, name] = value
        if self._is_running:
            self._levels = {each: self.registers[each, "polarity"] for each in _OUTPUTS}

    def holds(self, output: str) -> bool:
        """Whether that output keeps its stream from running freely."""
        is_pulsed = self._is_running and self.registers[output, "enable"] == "1"
        return is_pulsed or self._levels[output] != self._passing[output]

    @property
    def _is_running(self) -> bool:
        return self.registers[_RUNNING] == "1"


def engine_of(firmware: str) -> TimingEngine | None:
    """It came with v0.38, and v0.39 turned the TX output from a reset into a start signal."""
    release = int(re.findall(r"\d+", firmware)[1])
    return None if release < 38 else TimingEngine("010" if release == 38 else "011")
