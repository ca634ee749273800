"""A package, so that the tests find this one even if a dependency has installed another of the same name."""
