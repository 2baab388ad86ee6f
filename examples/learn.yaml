# Accuracy against steps. Run shards.py first, in the working folder.
imports: [learn.py]
experiment: learn
phases: aligned
vary:
  steps: [1, 2, 4, 8, 16, 30]
  average: [air, turns]
seeds: 10
plot: accuracy
labels: {accuracy: Share of test digits read rightly}
