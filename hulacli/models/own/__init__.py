"""The adapter that makes a `Model` of a plugin's `LatentModel`."""
