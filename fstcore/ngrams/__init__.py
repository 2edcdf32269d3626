"""Back-off n-gram models, kept as a trie of sorted arrays."""
