#!/bin/bash
# A run longer than the time limit:  sbatch requeue.sbatch [CONFIG [DIR [flags of bhm-mpi run]]]
# SLURM gives a signal 2 to 3 minutes before the limit. The ranks write a checkpoint, and the
# job puts itself back in the queue, until the run is done. Do not give it --restart.
#SBATCH --job-name=bhm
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

bhm run "$config" -o "$folder" "${@:3}"
code=$?
if [ $code -eq 75 ]; then  # 3 and 4 are for a run that is done, but whose result is not accepted
    scontrol requeue "$SLURM_JOB_ID"
fi
exit $code
