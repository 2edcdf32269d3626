"""From the inputs that users give to the results that they get, around a backend."""
