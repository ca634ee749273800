# The paper's variational Bayes. It states no tuning for it, so this uses the method's defaults.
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
  method: vb
  chains: 1
  seed: 1
output: ../../runs/carbo-loading-vb
