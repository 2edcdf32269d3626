"""Plain versions of the n-best search and of sums over lattices, which any backend can fall back on."""
