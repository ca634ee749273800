# Monthly spending, with a level and a trend for each customer. The data is simulated.
data:
  path: ../data/simulated-spending.csv
  holdout: 0.2 # of the customers
model:
  type: random-coefficients
  outcome: spend
  covariates: [month, promotion]
  group: customer
  random: [intercept, month]
sampler:
  seed: 1
