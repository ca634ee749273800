"""The ordered probit: a Gaussian regression of which only the interval between two cuts is seen."""
