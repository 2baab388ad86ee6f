"""No default is taken in silence where the user has written something."""

import pytest

from testbed.config.loading import load_lab
from testbed.scene import build_scene
from tests.support.labs import configure, sim_lab


@pytest.mark.parametrize(("stated", "offset_hz"), [({"offset": 0}, 0), ({}, 380e3)])
def test_a_neighbour_is_where_it_is_put(stated, offset_hz):
    config = configure(sim_lab(1, sim={"interference": [{"kind": "neighbour"} | stated]}))
    (neighbour,) = build_scene(config).interferers
    assert neighbour.offset * config.air.sample_rate == pytest.approx(offset_hz)
    assert config.normalised()["sim"]["interference"][0]["offset"] == offset_hz


def test_an_empty_setting_is_pointed_out_and_an_empty_section_is_not(tmp_path, caplog):
    path = tmp_path / "lab.yaml"
    path.write_text("air:\n  frequency:\nsim:\nnodes:\n  A b:\n  c:\n    host: null\n    python:\n")
    load_lab(path)
    frequency, python = caplog.messages
    assert frequency.startswith(f"{path}:2: air.frequency is empty, so 915000000.0 is used")
    assert python.startswith(f"{path}:8: nodes.c.python is empty, so it is not set")
