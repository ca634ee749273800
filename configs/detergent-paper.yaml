# The detergent example, fitted with the settings of Loaiza-Maya, Nibbering and Zhu (their Algorithm 1).
# Its intervals are wider than the exact ones, and the verdict says by how much; detergent.yaml gives the exact ones.
data:
  path: ../data/detergent.parquet
  choice: choice
  holdout: 0.2                    # as in the paper: estimate on 80%, score on the rest
model:
  attributes:
    log_price: log({alt}Price)
  covariance: {factors: 1}        # Sigma = BB' + D^2 with one column in B, and trace(Sigma) = J
  prior:
    coefficient_variance: 0.1     # beta ~ N(0, 0.1 I). With so few purchases it pulls the price coefficient towards 0
sampler:
  method: hula
  step_size: 1/n                  # tau, n being the number of training cases. On this data it is past the stability
                                  # limit and hula warns; delete the line, and hula lowers it to a safe value
  preconditioner: paper           # U: 0.99 / diag(mean of X' Sigma_equi X) for beta, and 0.1 for the angles
  subsample: 1                    # the share of the cases in each gradient; the paper also runs 0.2
  latent_draws: 1                 # S
  sweeps: 1                       # Gibbs sweeps for each latent draw
  noise: paper                    # sqrt(2 tau U) times a standard normal
  iterations: 200000              # for each chain, burn-in included
  burn_in: 100000
  thin: 10
  chains: 4                       # the paper runs one; R-hat needs several
  seed: 1
