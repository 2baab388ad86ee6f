import contextlib
import os
import socket

from testbed.runtime import process

process.prepare()
if "PYTEST_XDIST_WORKER" in os.environ:
    # Linux shares the cores among sessions, and each agent has one. In a session together, all
    # workers would get no more than a single agent does.
    with contextlib.suppress(PermissionError):
        os.setsid()

import numpy as np  # noqa: E402
import pytest  # noqa: E402
from hypothesis import settings  # noqa: E402

pytest.register_assert_rewrite("tests.support.target")
from tests.support import criteria  # noqa: E402
from tests.support.target import Target  # noqa: E402

# Those need Wine, and what `scripts/test --windows` installs for it.
collect_ignore = [] if "TESTBED_WINDOWS" in os.environ else ["windows"]

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--full", action="store_true", help="run the criteria at full size")
    parser.addoption(
        "--to-the-end",
        action="store_true",
        help="with --full, never stop early, and keep the counts",
    )
    parser.addoption("--hardware", metavar="FILE", help="test the boards of this hardware.yaml")


def pytest_collection_modifyitems(config, items):
    """--hardware runs the tests for physical boards and no others. Without it they are left out."""
    wanted = bool(config.getoption("--hardware"))
    others = [item for item in items if bool(item.get_closest_marker("hardware")) != wanted]
    config.hook.pytest_deselected(items=others)
    items[:] = [item for item in items if item not in others]


def pytest_runtest_setup(item):
    if item.get_closest_marker("uhd") and not only_loopback():
        pytest.skip(
            "libuhd may be loaded only where loopback is the sole network: use scripts/test --all"
        )


def only_loopback():
    return [name for _, name in socket.if_nameindex()] == ["lo"]


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("CI"):
        report.outcome, report.longrepr = "failed", f"skipped in CI: {report.longrepr[2]}"
    return report


def pytest_terminal_summary(terminalreporter, config):
    # A teardown's report has all that the test and its fixtures have recorded.
    reports = [report for report in terminalreporter.getreports("") if report.when == "teardown"]
    for report in reports if config.getoption("--full") else ():
        for name, value in report.user_properties:
            terminalreporter.write_line(f"{report.head_line}: {name} {value}")
    if config.getoption("--full") and config.getoption("--to-the-end"):
        criteria.save(reports)


@pytest.fixture
def target(request):
    record = lambda name, value: request.node.user_properties.append((name, str(value)))  # noqa: E731
    option = request.config.getoption
    return Target(option("--full"), record, stops_early=not option("--to-the-end"))


@pytest.fixture
def rng():
    return np.random.default_rng(2026)
