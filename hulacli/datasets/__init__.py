"""Makes data for a fit: simulated from known parameters, or prepared from a log of purchases."""
