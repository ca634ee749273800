# Fits the table that prepare.yaml makes.
data:
  path: ../../data/complete-journey-cereal.parquet
  choice: brand
  case: row
  holdout: 0.2
model:
  attributes:
    log_price: log(price_{alt})
sampler:
  seed: 1
output: ../../runs/complete-journey
