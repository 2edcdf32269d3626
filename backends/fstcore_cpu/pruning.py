"""The options that prune, in the form that kernels take. They have the meanings of Kaldi's."""

import math
from typing import NamedTuple

from fstcore.limits import MAX_STATES


class Pruning(NamedTuple):
    beam: float = math.inf
    max_active: int = MAX_STATES
    min_active: int = 0
    prunes: bool = False
