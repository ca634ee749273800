"""Watches the columns that a model reads for values that are probably not what they seem."""
