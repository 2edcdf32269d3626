"""The `Decoder`, and the results that it makes of what a backend finds."""
