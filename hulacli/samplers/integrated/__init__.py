"""The methods that integrate the latent variables out."""
