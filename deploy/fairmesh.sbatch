#!/bin/bash
# sbatch deploy/fairmesh.sbatch INSTANCE [FLAG]...
# Submit it from a folder that all nodes share, with fairmesh's venv active.
#SBATCH --job-name=fairmesh
#SBATCH --ntasks=8
#SBATCH --time=15
#SBATCH --no-kill
set -euo pipefail

# With these flags a rank or a node that dies costs its own agents, and not the whole job.
exec fairmesh run "$@" \
    --launch-with "srun --ntasks=$SLURM_NTASKS --kill-on-bad-exit=0 --wait=0 --no-kill" \
    --listen "${FAIRMESH_LISTEN:-$(hostname)}" \
    --out "fairmesh-$SLURM_JOB_ID.json"
