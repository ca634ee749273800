"""Choices between alternatives: a design, a kernel that turns utilities into probabilities, and tastes."""
