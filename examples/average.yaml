# The error of an over-the-air average, against SNR.
imports: [average.py]
experiment: average
receivers: 7
phases: aligned
snr_db: 0:40:5
vary: {sim.ideal: [false, true]}
set: {values: 200, rounds: 10}
seeds: 10
x: snr_db
plot: error
labels:
  snr_db: Each of 7 nodes' SNR per ACK symbol (dB)
  sim.ideal: ideal radios
  error: Mean square error
  error_theory: 1 / (2 N² SNR)
