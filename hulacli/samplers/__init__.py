"""A file for each method. Samplers know the protocols in models/base.py and never a model's name."""
