"""Who has which coefficients: their distribution over people, its prior, and each training person's own."""
