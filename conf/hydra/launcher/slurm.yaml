# One Slurm job for each run of a sweep: --multirun hydra/launcher=slurm. Needs the slurm extra.
defaults:
  - submitit_slurm

nodes: 1
gpus_per_node: null
tasks_per_node: 1  # the tasks of a job make one run together; give each GPU one
cpus_per_task: 4
mem_gb: 16  # of each node
timeout_min: 60
array_parallelism: 32
max_num_timeout: 3  # a job that runs out of time is queued again; resume=true makes it go on
