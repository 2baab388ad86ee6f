# Agreement with the true majority, against its margin.
imports: [vote.py]
experiment: vote
receivers: 15
snr_db: 10
vary:
  margin: 1:15:2
  length: [1, 4, 16]
set: {rounds: 1}
seeds: 50
plot: agreement
labels:
  margin: Margin among 15 votes (for, less against)
  length: L
  agreement: Agreement with the true majority
