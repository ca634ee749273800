"""The tobit: a Gaussian regression whose outcome is censored."""
