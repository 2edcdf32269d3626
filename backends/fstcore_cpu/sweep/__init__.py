"""The search for machines where much is alive: every arc of a step's labels, grouped by target."""
