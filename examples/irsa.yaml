# The share of packets lost in 200 slots, against the load.
imports: [irsa.py]
experiment: irsa
receivers: 180  # Enough for the highest load.
vary:
  load: 0.5:0.9:0.1
  capture: [false, true]
set: {frames: 50, sim.snr_db: 20}
seeds: 10
plot: loss
labels:
  load: Load (packets a slot)
  loss: Share of packets lost
  loss_theory: ideal model
