"""A person's likelihood, with their tastes and their utilities integrated out.

Their whitened tastes v [K] are standard normal, and a case's choice is J inequalities g = m + H v + N(0, C) > 0.
Expectation propagation (EP) stands a Gaussian site exp(pull g - precision g^2 / 2) in for each inequality, which
makes v normal too. Three estimates start from that, in rising order of cost: `propagation.by_inequality`,
`whole_cases.by_case`, and the exact one, `importance.by_sampling`.
"""
