# Simulated purchases of ten brands, as many as in the paper's pasta study. The parameters are made up.
#   hula simulate configs/pasta-simulated.yaml
#   hula fit configs/pasta-simulated.yaml
data:
  path: ../data/pasta-simulated.parquet
  choice: brand
  holdout: 0.2
model:
  alternatives: [A, B, C, D, E, F, G, H, I, J]   # shares fall from 30% to about 1%
  attributes:
    log_price: log(price_{alt})
  covariance: {factors: 1}
sampler:
  seed: 1
simulate:
  cases: 1070436
  seed: 1
  columns:                          # dollars per ounce; the arguments are the mean and deviation of the log
    price_A: lognormal(-2.8, 0.25)
    price_B: lognormal(-2.7, 0.3)
    price_C: lognormal(-2.9, 0.25)
    price_D: lognormal(-2.6, 0.2)
    price_E: lognormal(-2.75, 0.3)
    price_F: lognormal(-2.4, 0.25)
    price_G: lognormal(-2.5, 0.2)
    price_H: lognormal(-2.3, 0.25)
    price_I: lognormal(-2.1, 0.2)
    price_J: lognormal(-2.0, 0.2)
  parameters:
    log_price: -0.7
    intercept[B]: -0.26
    intercept[C]: -0.59
    intercept[D]: -0.44
    intercept[E]: -0.82
    intercept[F]: -0.60
    intercept[G]: -0.71
    intercept[H]: -0.86
    intercept[I]: -0.74
    intercept[J]: -1.03
  loadings: {B: 0.80, C: 0.55, D: 0.75, E: 0.35, F: 0.65, G: 0.85, H: 0.45, I: 0.60, J: 0.25}
  deviations: {B: 0.7810, C: 0.8930, D: 0.7331, E: 0.8818, F: 0.7599, G: 0.6144, H: 0.8047, I: 0.7348, J: 0.8588}
