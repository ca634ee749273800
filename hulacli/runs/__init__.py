"""The sampling loop, checkpoints and the run folder."""
