"""Score tests for terms that a fitted choice model lacks."""
