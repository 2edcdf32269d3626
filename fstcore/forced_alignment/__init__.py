"""Forced alignment of a text, as people write it, to a CTC model's frames.

columns    the model's tokens in classes, and the frames' costs for those
spelling   from a written word to the classes that spell it
graph      the left-to-right machine of a text's alignments
aligner    decodes that, and reads each word's frames and confidence off the best path
"""
