# Collided ACKs against polling, block ACKs and NACKs: a multicast's goodput, by the frames lost.
#
#   testbed sweep examples/feedback-loss.yaml --out feedback-loss
experiment: send
receivers: 12
vary:
  sim.frame_loss: [0, 0.1, 0.2, 0.3]
  feedback: [collision, poll, block, nack]
set: {bytes: 32000}
code: walsh  # The paper's code grows long past 7 receivers.
seeds: 8
plot: goodput_bps
labels: {sim.frame_loss: "Share of frames lost, by each of 12 receivers"}
