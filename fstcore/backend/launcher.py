"""Telling that an MPI launcher started this process, without starting MPI."""

import os

# Each launcher's names for the rank and for the number of ranks: Open MPI, MPICH and its kin, Slurm's PMIx.
_VARIABLES = (
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("PMI_RANK", "PMI_SIZE"),
    ("PMIX_RANK", "SLURM_STEP_NUM_TASKS"),
)
_ALONE = "FSTCORE_ALONE"


def launched_as() -> tuple[int, int]:
    """Return this process's rank and the number of ranks."""
    for names in () if is_alone() else _VARIABLES:
        rank, size = (os.environ.get(name, "") for name in names)
        if rank.isdecimal() and size.isdecimal():
            return int(rank), int(size)
    return 0, 1


def ignore_launcher() -> None:
    """Make this process, and any that it starts, an ordinary one."""
    if launched_as()[1] > 1:
        os.environ[_ALONE] = "1"


def is_alone() -> bool:
    return _ALONE in os.environ
