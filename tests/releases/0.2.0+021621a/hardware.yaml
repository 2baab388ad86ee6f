version: 2
nodes:
  alpha: {sim: {snr_db: 25, environment: indoor}}
  beta: {sim: {snr_db: 22}}
