"""Random coefficients: a linear regression whose coefficients vary between groups of rows."""
