import pytest

from dlr_mpi.parallel.mpi import launch

ALLOCATION = {"SLURM_JOB_ID": "7", "SLURM_NTASKS": "8", "SLURM_PROCID": "0"}
STEP = ALLOCATION | {"SLURM_STEP_ID": "0", "SLURM_STEP_NUM_TASKS": "8", "SLURM_PROCID": "3"}


@pytest.mark.parametrize(
    "env, expected",
    [
        ({}, (None, 1, 0)),
        (ALLOCATION, (None, 1, 0)),
        (STEP, ("srun", 8, 3)),
        (STEP | {"PMI_SIZE": "8", "PMI_RANK": "3"}, ("srun", 8, 3)),
        (STEP | {"SLURM_PTY_PORT": "4000", "PMI_SIZE": "8", "PMI_RANK": "0"}, (None, 1, 0)),
        (STEP | {"SLURM_STEP_ID": "4294967290"}, (None, 1, 0)),
        (STEP | {"PMI_SIZE": "1", "PMI_RANK": "0", "MPI_LOCALNRANKS": "1"}, ("MPICH's mpiexec", 1, 0)),
        (STEP | {"OMPI_COMM_WORLD_SIZE": "2", "OMPI_COMM_WORLD_RANK": "1"}, ("Open MPI's mpiexec", 2, 1)),
        ({"PMI_SIZE": "", "PMI_RANK": "0"}, (None, 1, 0)),
    ],
)
def test_only_a_launcher_counts_as_starting_processes(env, expected):
    assert launch(env) == expected
