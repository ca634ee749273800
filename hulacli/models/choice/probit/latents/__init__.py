"""Draws of the latent utilities, and the complete-data density."""
