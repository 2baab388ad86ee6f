"""Every call into pyadi-iio and libiio, with their traps kept in."""

import errno
import traceback
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from testbed.config.radio.gains import pluto_ranges
from testbed.config.radio.pluto import PlutoSettings
from testbed.dsp.kernels import Samples
from testbed.errors import RadioError
from testbed.radio.gain import gain_remedy
from testbed.radio.pluto import leftovers, tdd, usb
from testbed.radio.pluto.binding import import_adi
from testbed.radio.rights import usb_remedy

UNDERFLOW, OVERFLOW = "underflow", "overflow"
CALLS_FOR_REGISTER = 2
"""The round trips that reading a register takes: it is addressed, and then read."""

_TIMEOUT_MS = 3000
_KERNEL_BUFFERS, _USUAL_KERNEL_BUFFERS = 32, 4
"""The count that we set, and iiod's at power-on (libiio, local.c). A count outlasts its client."""
_STATUS_REGISTER = 0x80000088
_FLAG_BITS = {UNDERFLOW: 0x1, OVERFLOW: 0x4}
_RX_FULL_SCALE, _TX_FULL_SCALE = 2048, 32768
_MAX_TONE_GENERATORS = 8
_CONTROL_REGISTER = 0x800000BC
"""The ADC core and the DAC core each have this register. Bit 0 turns the FPGA filter on. The
timestamping firmware takes the other bits as the number of words between stamps
(pgreenland/SoapyPlutoSDR, PlutoSDR_TimestampEvery.hpp)."""
_FILTER_BIT = 0x1
_DROPPED_REGISTER = 0x800000B8
"""The DAC core's general-purpose inputs, to which the timestamping firmware wires its count of
dropped blocks (pgreenland/plutosdr-hdl, projects/pluto/system_bd.tcl)."""
_WORD_BYTES, _WORD_SAMPLES = 8, 2
"""The FPGA moves words of 64 bits. One holds two samples, or a stamp."""
_REPLUG = "Another program may have reconfigured its driver: unplug it, and plug it in again."
_TUNING = "A stock board tunes from 325 to 3800 MHz, with a margin. Change air.frequency."
_REMEDIES = {
    "rx_lo": _TUNING,
    "tx_lo": _TUNING,
    "sample_rate": "Change air.sample_rate, or oversample.",
}


@dataclass(frozen=True)
class Layout:
    """The board's samples in a block, each way. A `stamped` block has its time before them."""

    rx_samples: int
    tx_samples: int
    stamped: bool = False


@dataclass(frozen=True, eq=False)
class Received:
    """A block, and whether it touched full scale. Without stamps, `stamp` is 0."""

    stamp: int
    samples: Samples
    clipped: bool


class Device:
    """A configured Pluto. Samples have a full scale of 1, and any failure is a RadioError.

    libiio gives each stream a connection of its own, and the settings a third, so one thread may
    receive while another transmits and others read flags or set the gain.
    """

    def __init__(
        self, settings: PlutoSettings, rate_hz: int, los_hz: tuple[int, int], layout: Layout
    ) -> None:
        self._layout = layout
        self.ranges = pluto_ranges(los_hz[0])
        self._stamp_bytes = _WORD_BYTES if layout.stamped else 0
        self._rx_buffer: Any = None
        self._tx_buffer: Any = None
        self._broken = False
        self._is_ours = False
        self._caution: str | None = None
        adi = import_adi()
        assert settings.uri
        self._uri = usb.present_uri(settings.uri, settings.serial)
        try:
            self._sdr = adi.Pluto(self._uri)
        except Exception as error:  # pyadi-iio raises a bare Exception over the real cause.
            raise self._error(error.__context__ or error) from None
        attributes = self._sdr.ctx.attrs
        serial = attributes.get("hw_serial", "")
        if settings.serial and not serial.lower().endswith(settings.serial.lower()):
            raise RadioError(
                f"the Pluto at {self._uri} has serial {serial}, not {settings.serial}. "
                "`iio_info -s` shows where each board is now."
            )
        self._caution = tdd.caution(self._sdr.ctx)
        self.details: dict[str, Any] = {
            "model": attributes.get("hw_model"),
            "serial": serial,
            "uri": self._uri,
            "timing": settings.timing,
            "firmware": attributes.get("fw_version"),
            "caution": self._caution,
            "gain_ranges": self.ranges.model_dump(),
        }
        try:
            self._configure(settings, rate_hz, los_hz)
        except BaseException:
            self.close()
            raise

    def restart_receiving(self) -> None:
        """Drop any samples that wait. The board takes new ones from now, asked for or not."""
        self._rx_buffer = None
        with self._errors():
            self._rx_buffer = self._open_buffer(self._sdr._rxadc)

    def restart_transmitting(self) -> None:
        """Drop everything queued."""
        self._tx_buffer = None
        with self._errors():
            self._tx_buffer = self._open_buffer(self._sdr._txdac)

    def receive(self) -> Received:
        """Wait for the next block."""
        with self._errors():
            self._rx_buffer.refill()
        data = self._rx_buffer.read()
        stamp = int.from_bytes(data[: self._stamp_bytes], "little")
        rails = np.frombuffer(data, "<i2", offset=self._stamp_bytes)
        clipped = max(int(rails.max()), -int(rails.min())) >= _RX_FULL_SCALE - 1
        return Received(stamp, (rails * np.float32(1 / _RX_FULL_SCALE)).view(np.complex64), clipped)

    def transmit(self, samples: Samples, stamp: int = 0) -> None:
        """Queue one block. With stamps, it plays when the board's counter reaches `stamp`."""
        rails = np.rint(samples.view(np.float32) * _TX_FULL_SCALE)
        rails.clip(-_TX_FULL_SCALE, _TX_FULL_SCALE - 1, out=rails)
        data = bytearray(stamp.to_bytes(self._stamp_bytes, "little"))
        data += rails.astype("<i2").data
        self._tx_buffer.write(data)
        with self._errors():
            self._tx_buffer.push()

    def take_flags(self, ignoring: Collection[str] = ()) -> set[str]:
        """Read and clear the sticky flags."""
        raised = set()
        with self._errors():
            for name, core in ((UNDERFLOW, self._sdr._txdac), (OVERFLOW, self._sdr._rxadc)):
                if core.reg_read(_STATUS_REGISTER) & _FLAG_BITS[name] and name not in ignoring:
                    core.reg_write(_STATUS_REGISTER, _FLAG_BITS[name])
                    raised.add(name)
        return raised

    def dropped_blocks(self) -> int:
        """How many stamped blocks the board has dropped. It is never reset, so watch for a rise."""
        with self._errors():
            return int(self._sdr._txdac.reg_read(_DROPPED_REGISTER))

    def set_tx_gain(self, gain_db: float) -> float:
        """Set the TX gain, and return the gain that the board then reports."""
        with self._errors():
            self._sdr.tx_hardwaregain_chan0 = float(gain_db)
            return float(self._sdr.tx_hardwaregain_chan0)

    def power_up(self) -> None:
        """Turn the TX synthesiser on."""
        with self._errors():
            self._power_down(False)

    def close(self) -> None:
        """If the board can still be reached, leave it silent and fit for the next program."""
        if self._sdr is None:
            return
        if self._is_ours:
            with suppress(OSError):
                self._silence()
                self._set_stamps(on=False)  # Other programs would take them for samples.
                self._sdr.gain_control_mode_chan0 = "slow_attack"  # As at power-on.
                self._close_buffers()
                self._set_kernel_buffers(_USUAL_KERNEL_BUFFERS)
        self._close_buffers()  # A buffer that outlives its context crashes the process.
        self._sdr = None

    def _close_buffers(self) -> None:
        if self._broken:  # Closing a buffer would wait for an answer that will not come.
            for stream in (self._rx_buffer, self._tx_buffer):
                if stream is not None:
                    stream.cancel()
            del stream
        self._rx_buffer = self._tx_buffer = None

    def _set_kernel_buffers(self, count: int) -> None:
        for core in (self._sdr._rxadc, self._sdr._txdac):
            core.set_kernel_buffers_count(count)

    def _open_buffer(self, core: Any, cyclic: bool = False) -> Any:
        """pyadi-iio's own `rx` and `tx` would convert each block through double precision."""
        import iio

        for name in ("voltage0", "voltage1"):
            core.find_channel(name, core is self._sdr._txdac).enabled = True
        room_for_stamp = _WORD_SAMPLES if self._layout.stamped else 0
        return iio.Buffer(core, self._block_samples(core) + room_for_stamp, cyclic)

    def _block_samples(self, core: Any) -> int:
        return self._layout.tx_samples if core is self._sdr._txdac else self._layout.rx_samples

    def _set_stamps(self, on: bool) -> None:
        """Turn timestamps on or off. Stock firmware stores these bits too, and ignores them."""
        for core in (self._sdr._rxadc, self._sdr._txdac):
            words = self._block_samples(core) // _WORD_SAMPLES if on else 0
            before = core.reg_read(_CONTROL_REGISTER)
            if (wanted := words << 1 | before & _FILTER_BIT) != before:
                core.reg_write(_CONTROL_REGISTER, wanted)

    def _claim(self) -> None:
        """Learn whether another program is streaming, before any of its settings is changed.

        iiod lets its clients share an ordinary buffer, and refuses only a cyclic one with EBUSY
        (libiio, iiod/ops.c, open_dev_helper).
        """
        for core in (self._sdr._rxadc, self._sdr._txdac):
            try:
                self._open_buffer(core, cyclic=True)
            except OSError as error:
                if error.errno == errno.EBUSY:
                    raise
        self._is_ours = True
        # After the cyclic buffers, for which libiio may have set the count to 1.
        self._set_kernel_buffers(_KERNEL_BUFFERS)

    def _configure(self, settings: PlutoSettings, rate_hz: int, los_hz: tuple[int, int]) -> None:
        sdr = self._sdr
        rx_gain_db = settings.rx_db_within(self.ranges.rx_db)
        with self._errors():
            sdr.ctx.set_timeout(_TIMEOUT_MS)
            self._claim()
        with self._errors(f"to return to its usual state. {_REPLUG}"):
            leftovers.wake(sdr)
            self._silence()
            leftovers.undo(sdr)
        # Some firmware, such as Maia SDR's, has no decimator or interpolator in its FPGA.
        fpga_filters = {
            "rx_dec8_filter_en": sdr._rxadc.find_channel("voltage0"),
            "tx_int8_filter_en": sdr._txdac.find_channel("voltage0", True),
        }
        # A new rate makes the chip calibrate with a test tone, so our frequency is set before it.
        wanted = {
            "rx_lo": (los_hz[0], 10),
            "tx_lo": (los_hz[1], 10),
            "sample_rate": (rate_hz, 4),
            **{
                name: (False, 0)
                for name, channel in fpga_filters.items()
                if "sampling_frequency_available" in channel.attrs
            },
            "rx_rf_bandwidth": (rate_hz, rate_hz / 4),
            "tx_rf_bandwidth": (rate_hz, 2e6),
            "rx_hardwaregain_chan0": (float(rx_gain_db), 1),
        }
        gain = {"rx_hardwaregain_chan0": gain_remedy("rx_gain_db", self.ranges.rx_db)}
        for name, (value, tolerance) in wanted.items():
            remedy = (_REMEDIES | gain).get(name, _REPLUG)
            # pyadi-iio would accept a misspelt property, so it is read before it is written.
            with self._errors(f"{name} = {value}. {remedy}"):
                getattr(sdr, name)
                setattr(sdr, name, value)
                self.details[name] = actual = float(getattr(sdr, name))
            if abs(actual - value) > tolerance:
                message = f"the Pluto at {self._uri} made {name} {value} into {actual:.10g}."
                raise RadioError(f"{message} {remedy}")
        with self._errors():  # Also when unstamped, since a killed program leaves stamps on.
            self._set_stamps(on=self._layout.stamped)

    def _silence(self) -> None:
        """Turn off the TX synthesiser, the gain of both channels, and all eight tone generators."""
        self._power_down(True)
        for name in ("voltage0", "voltage1"):
            channel = self._sdr._ctrl.find_channel(name, True)
            if channel is not None and "hardwaregain" in channel.attrs:
                channel.attrs["hardwaregain"].value = str(self.ranges.tx_db[0])
        self._sdr.dds_scales = self._sdr.dds_enabled = [0] * _MAX_TONE_GENERATORS

    def _power_down(self, down: bool) -> None:
        self._sdr._ctrl.find_channel("altvoltage1", True).attrs["powerdown"].value = str(int(down))

    @contextmanager
    def _errors(self, refused: str | None = None) -> Iterator[None]:
        """`refused` is what to say if the board answers, but will not do it."""
        try:
            yield
        except OSError as error:
            traceback.clear_frames(error.__traceback__)  # They would keep a buffer open.
            if refused and error.errno in (errno.EINVAL, errno.ENODEV, errno.EOPNOTSUPP):
                raise RadioError(f"the Pluto at {self._uri} refused {refused}") from None
            self._broken = True
            raise self._error(error) from None

    def _error(self, cause: BaseException) -> RadioError:
        code = getattr(cause, "errno", None)
        if code == errno.EBUSY:
            return RadioError(f"another program holds the Pluto at {self._uri}. Close it.")
        if code in (errno.EACCES, errno.EPERM):
            return RadioError(f"no permission for {self._uri}. {usb_remedy('pluto')}")
        return RadioError(
            f"the Pluto at {self._uri} does not answer ({cause}). Check its cable, and its "
            f"address with `iio_info -s`. {self._caution or ''}".rstrip()
        )
