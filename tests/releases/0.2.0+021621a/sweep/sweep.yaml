# To repeat: testbed sweep sweep.yaml --out DIR
version: 2
receivers: [3]
snr_db: [-6.0, -4.0]
rounds: 200
errors: 100
seed: 1
false_ack_probability: 1.0e-05
full_trials: false
air: {frequency: 915000000.0, sample_rate: 1000000.0, samples_per_symbol: 4, turnaround: 0.02,
  network_id: 1, max_duty_cycle: null}
