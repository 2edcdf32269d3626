"""Viterbi for a machine whose arcs never lead to a lower state, such as a transcript's, over frames.

Its scores never converge, so it cannot be cut into chunks, and a beam can lose its best path. But it can be
pruned exactly. Any path's cost is an upper bound on the best, and no frame costs less than its best label. A
state whose score is above what those two leave is on no best path.

    band      the machine as diagonals, and the test of whether it suits
    sweep     the kernels
    passes    one pass over an input, under some limits
    search    which passes are made, and why the result is exact
"""
