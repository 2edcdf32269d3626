"""The search that keeps its links: for n-best lists, lattices, cascades, failure arcs and flags."""
