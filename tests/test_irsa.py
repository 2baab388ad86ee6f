"""examples/irsa.py, whose receiver works on symbols, against losses that others have published."""

import json
import subprocess
import sys

import numpy as np
import pytest
from scipy.stats import sem

from tests.support.labs import ROOT

PUBLISHED = {0.5: 0.00268, 0.7: 0.00914, 0.8: 0.0435}
"""At 200 slots, from 100,000 frames a point (M. Vilgelm, github.com/mvilgelm/irsa_python)."""
SCRIPT = """
import json, sys, testbed, irsa
values = testbed.simulate(irsa.Irsa, **json.loads(sys.argv[1])).values
print(json.dumps([values["loss"].tolist(), values["loss_theory"].tolist()]))
"""


def losses(options, **lab):
    """Each frame's, on symbols and in the ideal model. The name `irsa` stays in that process."""
    given = json.dumps({"options": options, "sim": {"snr_db": 20}, "seed": 1} | lab)
    command = [sys.executable, "-B", "-c", SCRIPT, given]
    return np.array(json.loads(subprocess.check_output(command, cwd=ROOT / "examples")))


@pytest.mark.slow
@pytest.mark.criterion
@pytest.mark.parametrize("load", PUBLISHED)
def test_irsa_without_capture_loses_what_is_published(load, target):
    """Within three standard errors, which at full size must be under half of the loss itself."""
    frames = target.size(250, 1500)
    found, ideal = losses({"frames": frames}, nodes=round(200 * load))
    target.record(f"lost in {frames} frames", f"{found.mean():.4f} ± {sem(found):.4f}")
    target.record("published", PUBLISHED[load])
    target.record("frames that differ from the ideal model", np.sum(found != ideal))
    assert abs(found.mean() - PUBLISHED[load]) < 3 * sem(found)
    assert 3 * sem(found) < PUBLISHED[load] / 2 or not target.full
    assert np.mean(found != ideal) < 0.02
