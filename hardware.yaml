# A simulated lab of seven nodes with unequal clocks and powers.
# Clocks within 25 ppm are like a PlutoSDR's, and those within 2 ppm like a USRP's.
air:
  frequency: 915 MHz
  sample_rate: 1 MS/s
  samples_per_symbol: 4

basestation:
  radio: {driver: sim}
  sim: {ppm: 0.8}

nodes:
  alpha:   {radio: {driver: sim}, sim: {ppm: 21.5, snr_db: 27}}
  beta:    {radio: {driver: sim}, sim: {ppm: -18.5, snr_db: 25}}
  gamma:   {radio: {driver: sim}, sim: {ppm: 9.0, snr_db: 22}}
  delta:   {radio: {driver: sim}, sim: {ppm: -24.0, snr_db: 20}}
  epsilon: {radio: {driver: sim}, sim: {ppm: 1.4, snr_db: 29}}
  zeta:    {radio: {driver: sim}, sim: {ppm: -1.7, snr_db: 24}}
  eta:     {radio: {driver: sim}, sim: {ppm: 0.3, snr_db: 28}}
