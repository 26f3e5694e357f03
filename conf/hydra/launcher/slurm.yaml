# One Slurm job for each run of a sweep: --multirun hydra/launcher=slurm. Needs the slurm extra.
defaults:
  - submitit_slurm

cpus_per_task: 4
mem_gb: 16
timeout_min: 60
array_parallelism: 32
max_num_timeout: 3  # a job that runs out of time is queued again; resume=true makes it go on
