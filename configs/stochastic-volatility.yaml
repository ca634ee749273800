# Daily returns in percent, oldest first. The data is simulated.
data:
  path: ../data/simulated-returns.csv
  case: day
  holdout: 0.2 # the last fifth
model:
  type: stochastic-volatility
  outcome: returns
sampler:
  seed: 1
