"""Stochastic volatility: returns whose log variance follows an autoregression."""
