# The weakest node is at 3 dB, 24.5 dB of Eack/N0. Power control is off.
power_spread_db: 20:50:3
timing_error: [0, 0.25, 0.5]
snr_db: 3
rounds: 3000
errors: 300
