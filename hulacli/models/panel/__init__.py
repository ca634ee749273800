"""Random coefficients: a linear regression whose coefficients vary between the groups of a panel."""
