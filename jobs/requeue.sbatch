#!/bin/bash
# A run longer than the time limit:  sbatch requeue.sbatch [CONFIG [DIR [flags of bhm-mpi run]]]
# SLURM signals the ranks 2 to 3 minutes before the limit. They write a checkpoint, and the job
# puts itself back in the queue, until the run is done. Do not give it --restart.
#SBATCH --job-name=bhm
#SBATCH --signal=USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append
# ---- Site-specific: edit from here ----
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=2
#SBATCH --time=01:00:00
##SBATCH --account=my-project
##SBATCH --partition=my-partition
# module load my-mpi
# source my-venv/bin/activate
launch="srun --mpi=pmi2"  # or "srun --mpi=pmix", as `srun --mpi=list` offers
# ---- to here ----

config=${1:-config.toml}
folder=${2:-runs/$(basename "$config" .toml)}

$launch bhm-mpi run "$config" -o "$folder" "${@:3}"
code=$?
if [ $code -eq 75 ]; then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit $code
