# Collided ACKs against a turn for each receiver: the time until the sender knows that everyone has
# a short message. For one chunk, `poll` and `nack` send the very same frames as `block`.
#
#   testbed sweep examples/feedback-short.yaml --out feedback-short
experiment: send
receivers: [2, 4, 8, 16, 32, 64, 128, 255]
vary:
  feedback: [collision, block]
  sim.frame_loss: [0, 0.1]
set: {bytes: 100}
code: walsh  # The paper's code grows long past 7 receivers.
seeds: 16
x: receivers
plot: confirmed_s
labels:
  receivers: Receivers
  confirmed_s: Until the sender knows (s)
