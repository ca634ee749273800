"""Random coefficients: people whose tastes are normal about the population's."""
