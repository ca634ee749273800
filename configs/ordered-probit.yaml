# How customers rate a service, on four levels. The data is simulated.
data:
  path: ../data/simulated-ratings.csv
  holdout: 0.2
model:
  type: ordered-probit
  outcome: rating
  levels: [Poor, Fair, Good, Excellent]
  covariates: [age, wait, region]
sampler:
  seed: 1
