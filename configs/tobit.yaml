# Weekly hours of work, censored at 0 and at 52. The data is simulated.
data:
  path: ../data/simulated-hours.csv
  holdout: 0.2
model:
  type: tobit
  outcome: hours
  covariates: [age, schooling, kids]
  lower: 0
  upper: 52
sampler:
  seed: 1
