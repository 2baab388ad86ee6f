"""What the service says of the air, against what the simulator put there."""

import pytest

from basestation.models import TrialRequest
from basestation.service.stored import spectrum
from testbed.rounds.plan import make_plan
from testbed.trial.run import TrialRun
from tests.support.interferers import bursts_at, interfered_lab, tone_at
from tests.support.labs import bring_up, sim_lab

HERTZ, DECIBELS = 300, 1.5
"""The tolerances. An ACK of 128 symbols has bins of 2 kHz."""
slow = pytest.mark.slow


def spectra(lab_data, frames=6, **options):
    """Each round's, as it is stored and read back."""
    found = []
    with bring_up(lab_data) as lab:
        plan = make_plan(TrialRequest(seed=1, frames=frames, **options), lab.config)

        def keep(live):
            seen, _ = spectrum.unpack(spectrum.pack(live.decoding), lab.config.air.sample_rate)
            found.append(seen)

        TrialRun(lab, plan, plan.new_trial(lab.config, lab.abilities), keep).run()
    assert len(found) == frames
    return found


def assert_tones(seen, *tones):
    assert [t.offset_hz for t in seen.tones] == pytest.approx([t[0] for t in tones], abs=HERTZ)
    assert [t.level_db for t in seen.tones] == pytest.approx([t[1] for t in tones], abs=DECIBELS)


@pytest.mark.parametrize(
    ("nodes", "tones"),
    [
        (3, [(40e3, 10)]),
        pytest.param(7, [(-70e3, 25), (40e3, 15)], marks=slow, id="two"),
        pytest.param(64, [(40e3, 25)], marks=slow, id="64 nodes"),
        pytest.param(3, [(-140e3, 25)], marks=slow, id="beyond half the symbol rate"),
        pytest.param(3, [(110e3, 30)], marks=slow, id="in the filter's slope"),
    ],
)
def test_each_tone_has_its_own_frequency_and_level(nodes, tones):
    for seen in spectra(interfered_lab(nodes, *(tone_at(*tone) for tone in tones))):
        assert_tones(seen, *tones)
        assert (seen.pulses, seen.outside_db) == ([], None)


@slow
def test_a_tone_that_the_jitter_of_64_nodes_hides_gets_no_figure():
    for seen in spectra(interfered_lab(64, tone_at(40e3, 10)), frames=4):
        assert (seen.tones, seen.findings[0]) == ([], "The fit removed nothing.")


@slow
@pytest.mark.parametrize("tones", [[], [(-50e3, 20)]])
def test_bursts_anywhere_in_a_long_ack_are_pulses(tones):
    """Of each burst's 50 symbols, the simulator keys the first 24 on."""
    lab = interfered_lab(3, bursts_at(30e3, 25, 200e-6, 4e-3), *(tone_at(*t) for t in tones))
    found = spectra(lab, frames=8, ack_symbols=1000)
    pulses = [pulse for seen in found for pulse in seen.pulses]
    for seen in found:
        assert_tones(seen, *tones)
    assert sum(pulse.first_symbol > 140 for pulse in pulses) >= 6
    for pulse in pulses:
        assert pulse.last_symbol - pulse.first_symbol + 1 == pytest.approx(24, abs=2)
        assert pulse.level_db == pytest.approx(25, abs=DECIBELS)


@slow
@pytest.mark.parametrize("level_db", [12, 25])
def test_a_keyed_carrier_is_never_called_a_tone(level_db):
    found = spectra(interfered_lab(3, bursts_at(20e3, level_db, 2e-3, 3e-3)), frames=40)
    assert [seen.tones for seen in found] == [[]] * 40
    levels = [pulse.level_db for seen in found for pulse in seen.pulses if pulse.level_db]
    assert any(seen.pulses for seen in found)
    assert levels == pytest.approx([level_db] * len(levels), abs=3)


@slow
@pytest.mark.parametrize(
    "tones", [[(40e3, 20), (42e3, 20)], [(500, 30)]], ids=["two that beat", "one beside DC"]
)
def test_what_cannot_be_measured_gets_no_figure(tones):
    for seen in spectra(interfered_lab(3, *(tone_at(*tone) for tone in tones))):
        assert (seen.tones, seen.pulses) == ([], [])
        assert "could not be measured" in seen.findings[0]


@slow
@pytest.mark.parametrize("source", [tone_at(250e3, 30), {"kind": "neighbour", "inr_db": 30}])
def test_what_lies_outside_our_band_has_its_power(source):
    for seen in spectra(interfered_lab(3, source)):
        assert seen.outside_db == pytest.approx(30, abs=DECIBELS)
        assert seen.findings[0] == "The fit removed nothing."


@slow
def test_clean_air_and_clipped_samples_get_no_figure():
    for seen in spectra(sim_lab(3), frames=30):
        assert (seen.tones, seen.pulses, seen.outside_db) == ([], [], None)
    lab = interfered_lab([{"snr_db": 62}] * 4, tone_at(40e3, 40))
    for seen in spectra(lab, power_control=False):
        assert (seen.tones, seen.pulses, seen.outside_db) == ([], [], None)
        assert seen.findings == [
            "The samples are spoiled (clipping), so no level can be measured in them."
        ]
