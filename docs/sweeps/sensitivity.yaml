# The joint decoder against the limit for one ACK of unknown phase.
snr_db: -14:-4:1
code: [collision, walsh]
ack_symbols: 256
timing_error: 0.05
rounds: 10000
errors: 500
