# shellcheck shell=bash disable=SC2034
# What differs between sites. Every job script reads this file, with $hpc naming its folder.

# Load here the modules that were loaded for the install, such as: module load openmpi petsc

parshift=${PARSHIFT:-${hpc:?}/../.venv/bin/parshift}

# mpirun takes its hosts and rank count from the allocation. A bare srun would start separate
# one-rank copies wherever Slurm's default MPI plugin doesn't suit the MPI library. Where the site
# asks for srun, write for example: launcher=(srun --mpi=pmix)
launcher=(mpirun)

export OMP_NUM_THREADS=${OMP_NUM_THREADS:-1}

if ! command -v "$parshift" >/dev/null; then
    echo "no program at $parshift: run scripts/setup, or set PARSHIFT" >&2
    exit 2
fi
