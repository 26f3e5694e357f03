# A trained network that ships with the package
name: learned
iterations: 4  # each is three passes through the data; from the fourth on, steps halve
step_size: 1.0  # the share of each EM step to take; it was trained with 1
skip_air: true  # in 3D PET and SPECT, hold at 0 what neither attenuates nor shows activity
