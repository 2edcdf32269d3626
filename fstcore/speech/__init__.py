"""Graphs for CTC: the tokens of an acoustic model, the words that they spell, and boosts.

`graph` has the graph of two factors, and `composed` makes plain arcs of it.
"""
