"""Every call into pyadi-iio and libiio, with their traps kept in."""

import errno
import importlib.metadata
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from testbed.dsp import Samples
from testbed.errors import RadioError
from testbed.radio.pluto.settings import PlutoSettings
from testbed.radio.settings import DEFAULT_RX_GAIN_DB, SETUP_SCRIPT

_TIMEOUT_MS = 3000
_KERNEL_BUFFERS = 32
_STATUS_REGISTER = 0x80000088
_UNDERFLOW, _OVERFLOW = 0x1, 0x4
_RX_FULL_SCALE, _TX_FULL_SCALE = 2048, 32768
_MIN_TX_GAIN_DB = -89.75


def _import_adi() -> Any:
    try:
        binding = importlib.metadata.version("pylibiio")
        import adi
    except ImportError as error:
        raise RadioError(
            f"the Pluto driver is not installed ({error}). Run `{SETUP_SCRIPT} pluto`, or "
            "install libiio0 with apt-get and `pyadi-iio 'pylibiio<1'` with pip."
        ) from None
    except Exception as error:
        if not binding.startswith("0."):
            raise RadioError(
                f"pylibiio {binding} does not match this host's libiio ({error}). "
                f"Run `pip install 'pylibiio<1'`, or `{SETUP_SCRIPT} pluto`."
            ) from None
        raise RadioError(
            f"the C library libiio is missing or does not match pylibiio {binding}. "
            f"Run `sudo apt-get install libiio0`, or `{SETUP_SCRIPT} pluto`."
        ) from None
    return adi


def driver_versions() -> dict[str, str]:
    """Raises RadioError unless the driver can be used."""
    _import_adi()
    import iio

    versions = {name: importlib.metadata.version(name) for name in ("pyadi-iio", "pylibiio")}
    return versions | {"libiio": f"{iio.version[0]}.{iio.version[1]}"}


class Device:
    """A configured Pluto. Samples have a full scale of 1, and any failure is a RadioError."""

    def __init__(self, settings: PlutoSettings, rate_hz: int, lo_hz: int, block: int) -> None:
        self._uri = settings.uri
        self._broken = False
        self._in_use_elsewhere = True
        adi = _import_adi()
        try:
            self._sdr = adi.Pluto(settings.uri)
        except Exception as error:  # pyadi-iio raises a bare Exception over the real cause.
            raise self._error(error.__context__ or error) from None
        attributes = self._sdr.ctx.attrs
        serial = attributes.get("hw_serial", "")
        if settings.serial and not serial.lower().endswith(settings.serial.lower()):
            raise RadioError(
                f"the Pluto at {self._uri} has serial {serial}, not {settings.serial}. "
                "`iio_info -s` shows where each board is now."
            )
        self.details: dict[str, Any] = {
            "model": attributes.get("hw_model"),
            "serial": serial,
            "firmware": attributes.get("fw_version"),
        }
        try:
            self._configure(settings, rate_hz, lo_hz, block)
        except BaseException:
            self.close()
            raise

    def receive(self) -> tuple[Samples, bool]:
        """The next block, and whether it touched full scale."""
        with self._errors():
            samples = self._sdr.rx().astype(np.complex64)
        rails = samples.view(np.float32)
        clipped = max(rails.max(), -rails.min()) >= _RX_FULL_SCALE - 1
        rails *= 1 / _RX_FULL_SCALE
        return samples, bool(clipped)

    def transmit(self, samples: Samples) -> None:
        """Queue one block."""
        rails = np.rint(samples.view(np.float32) * _TX_FULL_SCALE)
        with self._errors():
            self._sdr.tx(rails.clip(-_TX_FULL_SCALE, _TX_FULL_SCALE - 1).view(np.complex64))

    def take_flags(self) -> set[str]:
        """Read and clear the sticky `underflow` and `overflow` flags."""
        raised = set()
        with self._errors():
            for name, core, bit in self._cores():
                if core.reg_read(_STATUS_REGISTER) & bit:
                    core.reg_write(_STATUS_REGISTER, bit)
                    raised.add(name)
        return raised

    def set_tx_gain(self, gain_db: float) -> float:
        """Returns what the board made of it."""
        with self._errors():
            self._sdr.tx_hardwaregain_chan0 = float(gain_db)
            return float(self._sdr.tx_hardwaregain_chan0)

    def power_up(self) -> None:
        """Turn the TX synthesiser on."""
        with self._errors():
            self._power_down(False)

    def stop_streams(self) -> None:
        """Drop everything queued. A buffer that outlives its context crashes the process."""
        for buffer in (self._sdr._txbuf, self._sdr._rxbuf) if self._broken else ():
            if buffer:
                buffer.cancel()
        self._sdr.tx_destroy_buffer()
        self._sdr.rx_destroy_buffer()

    def close(self) -> None:
        """Leave the transmitter silent, if the board can still be reached."""
        if self._sdr is None:
            return
        with suppress(OSError):
            self._silence()
        self.stop_streams()
        self._sdr = None

    def _configure(self, settings: PlutoSettings, rate_hz: int, lo_hz: int, block: int) -> None:
        sdr = self._sdr
        rx_gain_db = DEFAULT_RX_GAIN_DB if settings.rx_gain_db is None else settings.rx_gain_db
        with self._errors():
            sdr.ctx.set_timeout(_TIMEOUT_MS)
            for _, core, _ in self._cores():
                core.set_kernel_buffers_count(_KERNEL_BUFFERS)
            sdr.rx_buffer_size = block
            # Opening a buffer is the only way to learn that another program has the board, and
            # it must come before we change that program's settings.
            sdr.rx()
            self._in_use_elsewhere = False
            sdr.rx_destroy_buffer()
            self._silence()
            sdr.gain_control_mode_chan0 = "manual"
        # A new rate makes the chip calibrate with a test tone, so our frequency is set before it.
        wanted = {
            "rx_lo": (lo_hz, 10),
            "tx_lo": (lo_hz, 10),
            "sample_rate": (rate_hz, 4),
            "rx_dec8_filter_en": (False, 0),
            "tx_int8_filter_en": (False, 0),
            "rx_rf_bandwidth": (rate_hz, rate_hz / 4),
            "tx_rf_bandwidth": (rate_hz, 2e6),
            "rx_hardwaregain_chan0": (float(rx_gain_db), 1),
        }
        for name, (value, tolerance) in wanted.items():
            # pyadi-iio would accept a misspelt property, so it is read before it is written.
            with self._errors(f"{name} = {value}"):
                getattr(sdr, name)
                setattr(sdr, name, value)
                self.details[name] = actual = float(getattr(sdr, name))
            if abs(actual - value) > tolerance:
                message = f"the Pluto at {self._uri} made {name} {value} into {actual:.10g}."
                raise RadioError(f"{message} Choose a value that it supports.")

    def _cores(self) -> list[tuple[str, Any, int]]:
        return [
            ("underflow", self._sdr._txdac, _UNDERFLOW),
            ("overflow", self._sdr._rxadc, _OVERFLOW),
        ]

    def _silence(self) -> None:
        if not self._in_use_elsewhere:
            self._power_down(True)
            self._sdr.tx_hardwaregain_chan0 = _MIN_TX_GAIN_DB
            self._sdr.dds_scales = [0] * 4

    def _power_down(self, down: bool) -> None:
        self._sdr._ctrl.find_channel("altvoltage1", True).attrs["powerdown"].value = str(int(down))

    @contextmanager
    def _errors(self, setting: str | None = None) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            if setting and error.errno == errno.EINVAL:
                raise RadioError(
                    f"the Pluto at {self._uri} refused {setting}. A stock board tunes from 325 to "
                    "3800 MHz, and its RX gain ends near 70 dB."
                ) from None
            self._broken = True
            raise self._error(error) from None

    def _error(self, cause: BaseException) -> RadioError:
        code = getattr(cause, "errno", None)
        if code == errno.EBUSY:
            return RadioError(f"another program holds the Pluto at {self._uri}. Close it.")
        if code in (errno.EACCES, errno.EPERM):
            return RadioError(
                f"no permission for {self._uri}. Run `{SETUP_SCRIPT} pluto`, and replug."
            )
        return RadioError(
            f"the Pluto at {self._uri} does not answer ({cause}). Check its cable, and its "
            "address with `iio_info -s`."
        )
