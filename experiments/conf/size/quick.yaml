# @package _global_
# Every step of the study on a toy scan. The figures mean nothing.
realisations: 2
scanner: ${quick_scanner}
most_levels: 1
most_iterations: 5
most_choices: 2
most_trials: 2
