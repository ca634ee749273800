"""Diagnostics, effects and comparisons: numbers only."""
