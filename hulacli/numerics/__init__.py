"""Vector arithmetic, normal functions, lattices, random streams and threads."""
