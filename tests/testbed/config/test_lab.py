import pytest
from hypothesis import given
from hypothesis import strategies as st

from testbed.config import units
from testbed.config.lab import PACKAGED_LAB, Mode
from testbed.config.loading import load_lab
from testbed.errors import InputError
from tests.support.labs import ROOT

CLEAN = """\
air:
  frequency: 915 MHz   # für das Labor
  turnaround: 80 ms
nodes:
  no:
    radio: {driver: sim}
    sim: {ppm: -18.5, frame_loss: 0.1}
  007:
  3164E52: {}
"""
REAL = """\
air: {frequency: 915 MHz}
basestation:
  radio: {driver: uhd, args: serial=3164E52, tx_gain_db: 40}
nodes:
  a:
    radio: {driver: pluto, uri: "usb:1.4.5", serial: 007, tx_gain_db: -30}
"""


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("lab") / "lab.yaml"

    def load(content, mode=Mode.AS_WRITTEN):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return load_lab(path, mode)

    return load


def test_values_and_names_that_yaml_would_misread(read):
    lab = read(CLEAN)
    assert list(lab.nodes) == ["no", "007", "3164E52"]
    assert (lab.air.frequency, lab.air.turnaround, lab.impairments("no").ppm) == (
        915e6,
        0.08,
        -18.5,
    )
    real = read(REAL)
    assert (real.basestation.radio.args, real.nodes["a"].radio.serial) == ("serial=3164E52", "007")


@pytest.mark.parametrize(
    "variant",
    [
        *(
            CLEAN.encode(name)
            for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
        ),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", " \t\n", "\n\n")),
        *(
            CLEAN.replace("915 MHz", text)
            for text in (
                "915e6",
                "915000000",
                "915mhz",
                "0.915 GHZ",
                "915M",
                "915,000,000",
                "915_000_000",
                "0,915 GHz",
                "915\u00a0MHz",
                "“915 MHz”",
            )
        ),
        *(CLEAN.replace("80 ms", text) for text in ("0.08", "80MS", "80000 µs", ".08 s")),
        CLEAN.replace("air", "AIR").replace("sim}", "SIM}").replace("frame_loss", "Frame-Loss"),
        CLEAN.replace("0.1}", "10 %}").replace("-18.5", "−18.5 ppm"),
        CLEAN.replace("{driver: sim}", "sim").replace("turnaround: ", "turnaround:\t"),
        CLEAN.replace("{ppm: -18.5,", "{<<: {ppm: -18.5, frame_loss: 1},"),
        f"---\n{CLEAN}...\n",
        f"```yaml\n{CLEAN}```\n",
    ],
)
def test_the_same_lab_as_people_type_it(read, variant):
    assert read(variant).normalised() == read(CLEAN).normalised()


@pytest.mark.parametrize(
    ("text", "old", "new", "says"),
    [
        (CLEAN, "915 MHz", "915", r":2: air.frequency: .*Did you mean 915 MHz\?"),
        (CLEAN, "915 MHz", "2.4", r":2: .*Did you mean 2.4 GHz\?"),
        (CLEAN, "915 MHz", "2,400 MHz", ":2: .*ambiguous"),
        (CLEAN, "915 MHz", "915 ms", ":2: .*unit"),
        (CLEAN, "915 MHz", "nan", ":2: .*not a number"),
        (CLEAN, "80 ms", "80", r":3: .*Did you mean 80 ms\?"),
        (CLEAN, "0.1}", "10}", r":7: .*Did you mean 10 %\?"),
        (CLEAN, "0.1}", "0,1}", ":7: .*decimals with a point"),
        (CLEAN, "frequency", "frequncy", ":2: .*Did you mean 'frequency'"),
        (CLEAN, "ppm: ", "ppm:", ":7: .*space after the colon"),
        (CLEAN, "nodes", "node", ":4: .*Did you mean 'nodes'"),
        (CLEAN, "007", "NO", ":8: 'NO' is already on line 5"),
        (CLEAN, "007", '"a,b"', ":8: .*no comma"),
        (CLEAN, "    radio", "  radio", r":[67]: "),
        (CLEAN, "  007", "\t007", ":8: .*tabs"),
        (CLEAN, "driver: sim", "driver: usrp", ":6: .*Did you mean 'uhd'"),
        (CLEAN, "driver: sim", "drivr: sim", ":6: .*Did you mean 'driver'"),
        (CLEAN, "air:", "version: 5\nair:", ":1: .*Upgrade"),
        (CLEAN, CLEAN, "nodes: {a: {sim: {latency: 0.8}}}", "air.turnaround: must be stated"),
        (CLEAN, CLEAN, "air:", ":1: nodes: is missing"),
        (CLEAN, CLEAN, "# to do\n---\n", ":1: the file is empty"),
        (CLEAN, CLEAN, "nodes: [a, b]", ":1: .*not a list"),
        (CLEAN, CLEAN, "nodes: &a {x: *a}", "anchors"),
        (REAL, "air: {frequency: 915 MHz}", "air:", ":1: air.frequency: must be stated"),
        (REAL, ", tx_gain_db: -30", "", ":6: nodes.a.radio.tx_gain_db: must be stated"),
        (REAL, "-30", "40", ":6: .*off pluto's scale"),
        (REAL, "-30", "-30, max_tx_gain_db: -40", ":6: .*below tx_gain_db"),
        (REAL, "usb:1.4.5", "ip:", ":6: .*does not name one board"),
        (REAL, "usb:1.4.5", "", ":6: .*does not name one board"),
        (REAL, "usb:1.4.5", "192.168.2.1", "ip:192.168.2.1"),
        (REAL, "  a:", "  b:\n  a:", ":5: .*cannot hear each other"),
        (REAL, "  a:", "  a:\n    host: -oProxyCommand=x", ":6: .*not an address"),
        (
            REAL,
            "  a:",
            "  b: {radio: {driver: uhd, args: serial=3164E52, tx_gain_db: 1}}\n  a:",
            "same board",
        ),
    ],
)
def test_mistakes_get_file_line_and_intent(read, text, old, new, says):
    with pytest.raises(InputError, match=says) as caught:
        read(text.replace(old, new))
    assert "lab.yaml:" in str(caught.value)
    assert "\n" not in str(caught.value)


def test_a_name_in_a_legacy_code_page_is_not_guessed(read):
    with pytest.raises(InputError, match=r":8: .*UTF-8"):
        read(CLEAN.replace("007", "tür").encode("cp1252"))


def test_simulate_needs_no_gain_but_emulate_does(read):
    bare = REAL.replace(", tx_gain_db: -30", "")
    lab = read(bare, Mode.SIMULATE)
    assert lab.air.turnaround == 0.18
    assert (lab.impairments("basestation").ppm_range, lab.impairments("a").ppm_range) == (2, 25)
    with pytest.raises(InputError, match="must be stated"):
        read(bare, Mode.EMULATE)


@given(st.integers(0, len(REAL)), st.integers(0, 9), st.text(max_size=6))
def test_any_edit_loads_or_gets_a_message(read, at, cut, text):
    try:
        assert read(REAL[:at] + text + REAL[at + cut :]).nodes
    except InputError as error:
        assert "lab.yaml:" in str(error)  # noqa: PT017


@given(st.floats(1e-3, 6e9))
def test_what_we_print_reads_back(value):
    assert units.HERTZ.parse(units.HERTZ.show(value))[0] == pytest.approx(value, rel=1e-9)


def test_the_packaged_lab_is_the_one_in_the_root():
    assert PACKAGED_LAB.read_text() == (ROOT / "hardware.yaml").read_text()


@pytest.mark.parametrize("name", ["pluto", "usrp", "mixed"])
def test_examples_are_valid(name):
    assert len(load_lab(ROOT / f"examples/{name}-lab.yaml").nodes) == 4
