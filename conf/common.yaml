out: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S.%f}  # the folder for the results
overwrite: false  # replace an earlier result in that folder
max_memory_gb: null  # refuse work that needs more; null is 80% of the machine's, or a GPU's free memory
