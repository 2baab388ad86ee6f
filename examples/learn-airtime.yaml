# Accuracy against time on the air. Run shards.py first, in the working folder.
imports: [learn.py]
experiment: learn
phases: aligned
vary:
  seconds: [2, 4, 8, 16, 32]
  average: [air, turns]
seeds: 10
plot: accuracy
labels: {accuracy: Share of test digits read rightly, seconds: Time on the air (s)}
