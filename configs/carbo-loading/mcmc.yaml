# The paper's exact MCMC: a million iterations of burn-in, and a million more.
data:
  path: ../../data/carbo-loading-pasta.parquet   # made by prepare.yaml
  choice: brand
  case: row
  holdout: 0.2
model:
  attributes:
    log_price: log(price_{alt})
  covariance: {factors: 1}
  prior: {coefficient_variance: 0.1}
sampler:
  method: mcmc
  iterations: 2000000
  burn_in: 1000000
  thin: 100
  chains: 1
  seed: 1
output: ../../runs/carbo-loading-mcmc
