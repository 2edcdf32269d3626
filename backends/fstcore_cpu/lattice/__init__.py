"""Searches that keep their links: for n-best lists, lattices, cascades, failure arcs and flag diacritics.

`decoder` runs `lazy_compose` over some `machines`, which fills an `active_lattice`. After `connect`,
`results` runs `nbest` or the other `passes` on it. `backoff_scorer` is a short cut for n-gram models.
"""
