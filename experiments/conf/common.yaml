only: "*"  # SCAN/METHOD, as a pattern or a list of patterns; sweep it to split a study
store: outputs/studies/runs  # finished runs; empty it after you change a solver's code
out: ${hydra:runtime.output_dir}  # tables and figures

methods: {}  # for the scans that have none of their own
scanner: {}  # changes to the scanner of every scan
most_levels: null  # count levels of a scan
most_iterations: null  # of any method
most_choices: null  # of a setting that is tuned over a list
most_trials: 7  # in one search of one option; 0 tunes only EM's iterations and filter

hydra:
  run:
    dir: outputs/studies/${hydra.job.name}/${hydra.runtime.choices.size}
  sweep:
    dir: outputs/studies/${hydra.job.name}/sweep
