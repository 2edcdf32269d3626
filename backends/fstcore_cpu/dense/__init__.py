"""Searches for machines where much is alive. They visit every arc of a step's labels, grouped by target."""
