"""A whole table, streamed: its files, its filter, its groups of rows and its holdout."""
