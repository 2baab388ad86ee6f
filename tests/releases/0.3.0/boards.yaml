version: 3
air: {frequency: 915 MHz, sample_rate: 1 MS/s, frame_code: robust}
basestation:
  control: 127.0.0.1:5555
  radio: {driver: uhd, args: "type=b200,serial=3164E52", tx_gain_db: 40}
nodes:
  alpha: {host: pi@host1, python: python3.11, radio: {driver: pluto, uri: "ip:127.0.0.1", tx_gain_db: -30}}
