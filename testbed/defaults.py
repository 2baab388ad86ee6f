"""The defaults that users see. Flags, REST and Python all take them from here.

This imports nothing heavy, so that `testbed --help` stays quick.
"""

from typing import Final, Literal

FrameCode = Literal["plain", "coded", "robust"]

CODE = "auto"
DECODER = "joint"
FALSE_ACK_PROBABILITY = 1e-5
SEND_FALSE_ACK_PROBABILITY = 1e-8
FRAME_CODE: Final = "plain"
FRAMES = 50
PAYLOAD_BYTES = 64
PATIENCE_S = 600.0
RELAY_BITS = 10_000
RECORDING_QUOTA_GB = 2
SWEEP_SNR_DB = 20.0
SWEEP_ROUNDS = 1000
SWEEP_ERRORS = 100
SWEEP_SEED = 1
SWEEP_SEEDS = 10
SWEEP_TIMEOUT_S = 3600.0
