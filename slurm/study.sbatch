#!/bin/bash
# Run a convergence study to its end, through as many time limits as that takes.
#
#     sbatch [--ntasks=256 --time=12:00:00] slurm/study.sbatch JOB [options of dlr-mpi study]
#
# Submit it from a shell in which `dlr-mpi` works. If your site's default MPI plugin does not suit your MPI
# library, first `export SLURM_MPI_TYPE=pmix` or `pmi2`; `dlr-mpi doctor` says which.
#
#SBATCH --job-name=dlr-study
#SBATCH --ntasks=4
#SBATCH --time=01:00:00
#SBATCH --signal=USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append

# After scancel, wait for the study to stop and do not come back.
trap 'exit 75' TERM

# SIGUSR1 comes five minutes before the limit. The study keeps its finished runs and ends with status 75.
srun dlr-mpi study --resume "$@"
status=$?
if [ $status -eq 75 ]; then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit $status
