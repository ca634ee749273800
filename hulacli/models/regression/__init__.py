"""What the models of a numeric outcome share: reading rows, scaling them, and a Gaussian regression given latents."""
