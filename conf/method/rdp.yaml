# Relative difference prior, as in the PETRIC challenge
name: rdp
weight: 1.0  # of the penalty, with no unit; or auto, to choose it from held-out counts
iterations: 150  # at most
tolerance: 0.0005  # stop once an iteration changes the image by less than this share; 0 never does
start: composite  # composite, flat or fbp
dual_step: local  # local, or the paper's scalar
momentum: 0.8  # from 0, as in the paper, to below 1
step_size: 1.0  # multiplies the step
dual_step_size: 1.0  # multiplies the dual step
subsets: null  # steps in a pass through the data; null is 4 for 3D PET and SPECT, and else 2
skip_air: true  # in 3D PET and SPECT, hold at 0 what neither attenuates nor shows activity
gamma: 2.0  # higher keeps edges sharper
epsilon: 0.01  # keeps the penalty smooth at 0, as a share of typical activity
kappa: true  # let the strength follow the likelihood's curvature
least_kappa: 0.7  # a floor under kappa, which is typically 1; 0 is PETRIC's
across_slices: true  # neighbours in other slices count too
