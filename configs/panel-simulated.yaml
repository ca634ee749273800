# A simulated panel: households with their own intercepts and price coefficient, who buy six times among ten brands.
#   hula simulate configs/panel-simulated.yaml
#   hula fit configs/panel-simulated.yaml
data:
  path: ../data/panel-simulated.parquet
  choice: brand
  person: household
model:
  alternatives: [A, B, C, D, E, F, G, H, I, J]
  attributes:
    log_price: log(price_{alt})
  random: [intercept, log_price]
  covariance: {factors: 1}
sampler:
  seed: 1
simulate:
  cases: 1000000
  cases_per_person: 6
  seed: 1
  columns:
    price_{alt}: lognormal(0.4, 0.25)
  parameters:                       # correlations that are not given are 0
    log_price: -1.2
    sd[log_price]: 0.6
    intercept[B]: -0.1
    intercept[C]: -0.225
    intercept[D]: -0.35
    intercept[E]: -0.475
    intercept[F]: -0.6
    intercept[G]: -0.725
    intercept[H]: -0.85
    intercept[I]: -0.975
    intercept[J]: -1.1
    sd[intercept[B]]: 0.9
    sd[intercept[C]]: 1.1
    sd[intercept[D]]: 0.8
    sd[intercept[E]]: 1.0
    sd[intercept[F]]: 0.7
    sd[intercept[G]]: 1.2
    sd[intercept[H]]: 0.9
    sd[intercept[I]]: 0.8
    sd[intercept[J]]: 1.0
    cor[intercept[B],intercept[C]]: 0.5
    cor[intercept[D],intercept[E]]: 0.4
    cor[intercept[J],log_price]: 0.3
  loadings: {B: 0.80, C: 0.55, D: 0.75, E: 0.35, F: 0.65, G: 0.85, H: 0.45, I: 0.60, J: 0.25}
  deviations: {B: 0.7810, C: 0.8930, D: 0.7331, E: 0.8818, F: 0.7599, G: 0.6144, H: 0.8047, I: 0.7348, J: 0.8588}
