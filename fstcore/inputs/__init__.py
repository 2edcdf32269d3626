"""From the inputs that users give to the batches that a backend reads."""
