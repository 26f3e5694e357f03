# Nonlocal low-rank tensors with TV (Xie et al.)
name: nonlocal
weight: 1.0  # of the penalty, with no unit; or auto, to choose it from held-out counts
iterations: 150  # at most
tolerance: 0.0005  # stop once an iteration changes the image by less than this share; 0 never does
start: composite  # composite, flat or fbp
coupling: 0.2  # of the splitting; sets the speed, not the answer
momentum: 0.8  # from 0, as in the paper, to below 1
skip_air: true  # in 3D PET and SPECT, hold at 0 what neither attenuates nor shows activity
low_rank: 1.0  # share of the weight for the low-rank term; 0 switches it off
tv: 0.15  # share of the weight for TV; 0 switches it off
patch: 3  # side, in pixels
neighbours: 10  # patches in a group
radius: 7  # of the search, in pixels
stride: 2  # between exemplar patches
threshold: 0.1  # of the singular values, as a share of typical activity
reference: null  # the frame to match on; null is all frames together
keep_mean: true  # leave each group's mean unpenalised
keep_constant: true  # constant activity has no change in time to penalise; false is release 0.1.0's
slices: null  # that a patch spans; null is as deep as wide in 3D PET and SPECT, and else 1
guidance: 1.0  # how much study.anatomy counts in the match beside the activity; 0 ignores it
rematch: null  # match again on the current image after this many iterations; null never does
pooled: true  # in a dynamic volume, take detail and the noise level from all frames together
