# Patch DCT in space and time, for short, noisy frames (Häggström et al.)
name: dct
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
patch: [8, 8, 8]  # frames, rows, cols; one frame is the 2D penalty
stride: null  # null is half a patch
slices: null  # that a patch spans; null is as deep as wide in 3D PET and SPECT, and else 1
rotated: true  # also penalise a copy at 45 degrees
keep_mean: true  # leave each patch's mean unpenalised
keep_constant: true  # constant activity has no change in time to penalise; false is release 0.1.0's
pooled: true  # in a dynamic volume, take detail and the noise level from all frames together
