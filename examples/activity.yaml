# Active nodes that are missed, against silent ones that are taken for active.
imports: [activity.py]
experiment: activity
receivers: 2000
vary:
  false_alarms: [0.001, 0.003, 0.01, 0.03]
  sim.antennas: [1, 8, 16, 32, 64]
set:
  sim.environment: rayleigh
  sim.snr_db: 10
  sim.downlink_gain_db: 15  # So that every node hears the calls.
  trial.power_control: false
seeds: 6
plot: missed
labels:
  false_alarms: False alarms, as a share of the silent nodes
  sim.antennas: Antennas
  missed: Share of the active nodes missed
