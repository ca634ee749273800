# Which of six detergents a household buys, given their prices. See data/README.md.
data:
  path: ../data/detergent.parquet
  choice: choice
  holdout: 0.2                    # a fifth of the purchases is kept for out-of-sample scores
model:
  attributes:
    log_price: log({alt}Price)    # {alt} stands for each brand: TidePrice, WiskPrice, ...
sampler:
  seed: 1
