"""The probit as a `Averager`: integrals over its errors and over normal tastes, averaged over posterior draws."""
