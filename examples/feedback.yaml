# Collided ACKs against polling, block ACKs and NACKs: a multicast's goodput, by its receivers.
#
#   testbed sweep examples/feedback.yaml --out feedback
experiment: send
receivers: [2, 4, 8, 16, 32, 64, 255]
vary: {feedback: [collision, poll, block, nack]}
set: {bytes: 32000, sim.frame_loss: 0.1}
code: walsh  # The paper's code grows long past 7 receivers.
seeds: 5  # Polling 255 receivers takes most of a minute for each.
x: receivers
plot: goodput_bps
labels: {receivers: "Receivers, each losing a tenth of the frames"}
