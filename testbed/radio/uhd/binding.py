"""Find UHD's Python binding, import it, and refuse one that would crash with this NumPy."""

import ctypes
import glob
import importlib.util
import os
import re
import sys
from contextlib import suppress
from functools import cache
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path
from typing import Any

import numpy as np

from testbed.config.radio.common import SETUP_SCRIPT
from testbed.errors import RadioError

PATH_VARIABLE = "TESTBED_UHD_PATH"
SYSTEM_PACKAGES = [
    # UHD's host/python/CMakeLists.txt takes the folder from Python, so a build from source lands
    # in python3 or python3.N, and in site-packages or dist-packages, some off Python's own path.
    "/usr/local/lib*/python3*/*-packages",
    "/usr/local/local/lib*/python3*/*-packages",
    "/usr/lib*/python3*/*-packages",
]
_IN_A_PREFIX = "lib/python3*/site-packages"
_OLDEST_MINOR = 10
_BUILT_FOR_NUMPY_2 = b"numpy._core._multiarray_umath"
"""NumPy 2's headers put this name into every extension that is compiled against them."""


@cache
def import_uhd() -> Any:
    """The `uhd` module. Only that one package is taken from its folder, which may hold a NumPy."""
    package = find_package()
    check_numpy(package, np.__version__)
    os.environ.setdefault("UHD_LOG_CONSOLE_LEVEL", "warning")
    if "uhd" not in sys.modules:
        spec = importlib.util.spec_from_file_location("uhd", package / "__init__.py")
        assert spec
        assert spec.loader
        module = sys.modules["uhd"] = importlib.util.module_from_spec(spec)
        try:
            spec.loader.exec_module(module)
        except ImportError as error:
            del sys.modules["uhd"]
            raise RadioError(
                f"UHD at {package} does not load ({error}). Mend that installation, or set "
                f"{PATH_VARIABLE} to the folder that holds another `uhd`."
            ) from None
    return sys.modules["uhd"]


def find_package() -> Path:
    """The first `uhd` folder that was built for this Python."""
    packages = [
        folder / "uhd" for folder in _folders() if os.access(folder / "uhd/__init__.py", os.R_OK)
    ]
    if not packages:
        raise RadioError(
            f"the UHD driver is not installed. Run `{SETUP_SCRIPT} uhd`, or `sudo apt-get install "
            f"--no-install-recommends python3-uhd uhd-host`, or set {PATH_VARIABLE} to its folder."
        )
    for package in packages:
        if _other_minor(package) is None:
            return package
    minor, package = max((_other_minor(package) or 0, package) for package in packages)
    remedy = (
        f"Make the environment with python3.{minor}, or give that as a deployed node's `python`."
        if minor >= _OLDEST_MINOR
        else f"This program needs 3.{_OLDEST_MINOR} or later: build UHD for that, or use conda's."
    )
    raise RadioError(
        f"UHD at {package} is built for Python 3.{minor}, and this is 3.{sys.version_info.minor}. "
        f"{remedy}"
    )


def _folders() -> list[Path]:
    """Where to look: in PATH_VARIABLE, this environment, its base, the system, and then conda."""
    folders = [Path(name) for name in os.environ.get(PATH_VARIABLE, "").split(os.pathsep) if name]
    if (spec := importlib.util.find_spec("uhd")) and spec.origin:
        folders.append(Path(spec.origin).parents[1])
    if sys.base_prefix != "/usr":
        folders += sorted(Path(sys.base_prefix).glob(_IN_A_PREFIX))
    for pattern in SYSTEM_PACKAGES:
        folders += sorted(map(Path, glob.glob(pattern)))  # noqa: PTH207
    if conda := os.environ.get("CONDA_PREFIX"):
        folders += sorted(Path(conda).glob(_IN_A_PREFIX))
    return folders


def _libraries(package: Path) -> list[Path]:
    return [path for path in package.glob("libpyuhd*") if path.suffix in (".so", ".pyd")]


def _other_minor(package: Path) -> int | None:
    """The N of the Python 3.N that the binding's file name asks for, if that is not this one."""
    names = [library.name for library in _libraries(package)]
    if any(f"libpyuhd{suffix}" in names for suffix in EXTENSION_SUFFIXES):
        return None
    tags = (re.match(r"libpyuhd\.cp(?:ython-)?3(\d+)", name) for name in names)
    return max({int(tag[1]) for tag in tags if tag} - {sys.version_info.minor}, default=None)


def check_numpy(package: Path, numpy_version: str) -> None:
    """A binding built for NumPy 1 imports under NumPy 2, and segfaults on the first send."""
    libraries = _libraries(package)
    if numpy_version.startswith("1.") or not libraries:
        return
    if not any(_BUILT_FOR_NUMPY_2 in library.read_bytes() for library in libraries):
        raise RadioError(
            f"UHD at {package} was built for NumPy 1 and crashes with NumPy {numpy_version}. "
            f"Run `pip install 'numpy<2'`, or `{SETUP_SCRIPT} uhd`."
        )


def driver_versions() -> dict[str, str]:
    """Which UHD was loaded, and from where. Raises RadioError unless the driver can be used."""
    uhd = import_uhd()
    parts = {"uhd": _version(uhd), "binding": str(Path(uhd.__file__).parent)}
    with suppress(OSError):
        mapped = Path("/proc/self/maps").read_text(errors="replace")
        if library := re.search(r" (/.*/libuhd\.so[.\d]*)$", mapped, re.MULTILINE):
            parts["library"] = library[1]
    return parts | {"numpy": np.__version__}


def _version(uhd: Any) -> str:
    """The loaded library's own version. `uhd_config_info` may belong to another installation."""
    with suppress(AttributeError, OSError):  # A build may leave the C interface out.
        text = ctypes.create_string_buffer(256)
        ask = ctypes.CDLL(uhd.libpyuhd.__file__).uhd_get_version_string
        if ask(text, ctypes.c_size_t(len(text) - 1)) == 0:
            return text.value.decode(errors="replace")
    return str(getattr(uhd, "__version__", "unknown"))
