out: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S.%f}  # the folder for the results
overwrite: false  # replace an earlier result in that folder
max_memory_gb: null  # refuse work that needs more; null is 80% of the machine's memory

hydra:
  # Hydra itself writes nothing, so that a refused run leaves the folder as it was.
  run:
    dir: .
  output_subdir: null
  job_logging:
    root: null
  sweep:
    dir: ${out}
    subdir: ${hydra.job.num}
