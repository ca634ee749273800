# The paper's HULA with 20% subsampling. If it warns that the step is unstable, delete step_size.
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
  method: hula
  step_size: 1/n
  preconditioner: paper
  subsample: 0.2
  latent_draws: 1
  iterations: 200000
  burn_in: 100000
  thin: 10
  chains: 1
  seed: 1
output: ../../runs/carbo-loading-hula-20
