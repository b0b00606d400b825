#!/bin/bash
# Independent seeds, fitted together:  sbatch array.sbatch [CONFIG [DIR [flags of bhm-mpi run]]]
# Task N runs seed N in DIR/seed-N, and requeues itself at its time limit. The task that ends last
# fits all the seeds into DIR/all, and ends with the exit code of that fit.
#SBATCH --job-name=bhm
#SBATCH --array=1-8
#SBATCH --signal=B:USR1@120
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
launch="srun --mpi=pmi2"  # or "srun --mpi=pmix", as `srun --mpi=list` offers; or "mpiexec"
# ---- to here ----
export SLURM_EXPORT_ENV=ALL  # so that srun hands the above on, also after --export=NONE

# SLURM signals this script, which tells the launcher, which tells the ranks.
bhm() {
    $launch bhm-mpi "$@" &
    local launcher=$! signalled=yes code
    trap 'signalled=yes; kill -USR1 $launcher' USR1
    while [ $signalled = yes ]; do
        signalled=no
        wait $launcher
        code=$?
    done
    return $code
}

config=${1:-config.toml}
folder=${2:-runs/$(basename "$config" .toml)}

seed=$SLURM_ARRAY_TASK_ID
task=${SLURM_ARRAY_JOB_ID}_$seed
ended=$folder/.ended-$SLURM_ARRAY_JOB_ID

bhm run "$config" -o "$folder/seed-$seed" "${@:3}" --set "run.seed=$seed"
code=$?
case $code in
    0 | 3 | 4) ;;  # one seed alone may not be accepted, and its samples still count
    75) scontrol requeue "$task"; exit $code ;;
    *) exit $code ;;
esac

mkdir -p "$ended" && touch "$ended/seed-$seed" || exit 1
seeds=("$ended"/seed-*)
[ ${#seeds[@]} -ge "$SLURM_ARRAY_TASK_COUNT" ] || exit 0
ln -s "$seed" "$ended/fitter" 2>/dev/null  # of two that end together, one gets the link
fitter=$(readlink "$ended/fitter")
[ "${fitter:-$seed}" = "$seed" ] || exit 0

bhm fit "$folder"/seed-* -o "$folder/all"
code=$?
[ $code -ne $((128 + $(kill -l USR1))) ] || scontrol requeue "$task"  # no time was left for it
exit $code
