#!/bin/bash
# Run a sensitivity analysis to its end, through as many time limits as that takes.
#
#     sbatch [--ntasks=256 --time=12:00:00] slurm/sensitivity.sbatch JOB [options of dlr-mpi sensitivity]
#
# Submit it from a shell in which `dlr-mpi` works. docs/cluster.md explains each line.
#
#SBATCH --job-name=dlr-sensitivity --ntasks=4 --time=01:00:00
#SBATCH --signal=USR1@300 --requeue --open-mode=append

trap 'exit 75' TERM
srun --kill-on-bad-exit dlr-mpi sensitivity --resume "$@"
status=$?
[ $status -ne 75 ] || scontrol requeue "$SLURM_JOB_ID"
exit $status
