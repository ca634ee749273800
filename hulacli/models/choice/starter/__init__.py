"""A commented config for a table, made of the guesses that pass the same checks as a fit."""
