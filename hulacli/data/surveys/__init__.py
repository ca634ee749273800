"""Survey exports as the tables that the rest of hula reads: a row for each task, or for each concept."""
