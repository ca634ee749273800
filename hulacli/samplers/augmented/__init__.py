"""The methods that draw the latent variables: the paper's algorithm and its comparators."""
