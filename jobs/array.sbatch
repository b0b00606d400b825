#!/bin/bash
# Independent seeds, fitted together:  sbatch array.sbatch [CONFIG [DIR [flags of bhm-mpi run]]]
# Task N runs seed N in DIR/seed-N, and requeues itself at its time limit. A dependent job, which
# the first task submits, fits all the seeds into DIR/all.
#SBATCH --job-name=bhm
#SBATCH --array=1-8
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

if [ -n "$BHM_FIT_ALL" ]; then
    exec $launch bhm-mpi fit "$folder"/seed-* -o "$folder/all"
fi

if [ "$SLURM_ARRAY_TASK_ID" = "$SLURM_ARRAY_TASK_MIN" ] && [ -z "$SLURM_RESTART_COUNT" ]; then
    BHM_FIT_ALL=1 sbatch --array=0 --job-name="$SLURM_JOB_NAME-fit" \
        --dependency="afterok:$SLURM_ARRAY_JOB_ID" --kill-on-invalid-dep=yes \
        "$0" "$config" "$folder"
fi

seed=$SLURM_ARRAY_TASK_ID
$launch bhm-mpi run "$config" -o "$folder/seed-$seed" "${@:3}" --set "run.seed=$seed"
code=$?
case $code in
    75) scontrol requeue "${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID" ;;
    3 | 4) code=0 ;;  # one seed alone may be too noisy for a fit, and still counts
esac
exit $code
