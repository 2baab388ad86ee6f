version: 3
nodes:
  alpha: {sim: {snr_db: 25, environment: indoor}}
  beta: {sim: {snr_db: 22}}
air: {frame_code: coded}
