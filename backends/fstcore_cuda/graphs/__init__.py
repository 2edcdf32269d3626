"""Forward-backward with a graph for each item of a batch, as a CTC loss or LF-MMI's numerators need."""
