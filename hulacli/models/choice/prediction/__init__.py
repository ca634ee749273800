"""Probabilities, scores and responses from posterior draws."""
