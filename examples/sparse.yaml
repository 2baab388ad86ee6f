# How often the active nodes are found exactly, against their number.
imports: [sparse.py]
experiment: sparse
receivers: 64
code: walsh
snr_db: 10
vary:
  active: 1:10:1
  length: [20, 24, 32]
set: {rounds: 1, turns: 10}
seeds: 40
plot: share
labels:
  active: Active nodes, of 64
  length: L
  share: Share of turns found exactly
