"""Guesses the roles of a choice table's columns, from their names and from a sample of its rows."""
