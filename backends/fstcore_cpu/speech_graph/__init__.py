"""The arcs of a speech graph of two factors, made on demand for both token passing and lazy composition.

`layout` has the graph as kernels take it, and `columns` reads a step of the input. `moves` gives the ways on
from a state, with the language model's part from `look_ahead` and the boosts' from `bonuses`.
"""
