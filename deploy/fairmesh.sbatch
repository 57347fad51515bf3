#!/bin/bash
# sbatch deploy/fairmesh.sbatch INSTANCE [FLAG]...
# Submit it from a folder that all nodes share, with fairmesh's venv active.
#SBATCH --job-name=fairmesh
#SBATCH --ntasks=8
#SBATCH --time=15
#SBATCH --no-kill
set -euo pipefail

# With these flags the job goes on when a rank or a node dies, and loses only the agents there.
exec fairmesh run "$@" \
    --launch-with "srun --ntasks=$SLURM_NTASKS --kill-on-bad-exit=0 --wait=0 --no-kill" \
    --listen "${FAIRMESH_LISTEN:-$(hostname)}" \
    --out "fairmesh-$SLURM_JOB_ID.json"
