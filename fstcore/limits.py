"""The sizes past which fstcore refuses. docs/formats.md lists them for users."""

MAX_STATES = 2**31 - 1
MAX_ARCS = 2**31 - 1
MAX_LABEL = 2**31 - 1
MAX_LINE_LENGTH = 2**24
MAX_NBEST = 10**6
MAX_TABLE_CELLS = 2**29
MAX_CYCLE_WORK = 5 * 10**7
