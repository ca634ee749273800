"""Sigma: its parameters, their priors, and coordinates that sample well."""
