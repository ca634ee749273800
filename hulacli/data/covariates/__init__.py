"""From columns to covariates: expressions, categories and their products."""
