"""Choice probabilities with the latent utilities integrated out."""
