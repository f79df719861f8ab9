# One Slurm array job for each run of a sweep. Needs the `slurm` extra, and an output folder that the nodes share.
#   physgl train --multirun hydra/launcher=slurm hydra.launcher.partition=short seed=0,1,2 output=sweep
defaults:
  - submitit_slurm

timeout_min: 120
cpus_per_task: 2
mem_gb: 8
array_parallelism: 64
