"""A thread for each arc: the scheme for a few inputs, and for those that lanes cannot vouch for."""
