# Poisson likelihood with TV, by alternating directions (Yu et al.)
name: poisson_tv
weight: 1.0  # of the penalty, with no unit; or auto, to choose it from held-out counts
iterations: 150  # at most
tolerance: 0.0005  # stop once an iteration changes the image by less than this share; 0 never does
start: composite  # composite, flat or fbp
coupling: 0.1  # of the splitting; sets the speed, not the answer
momentum: 0.8  # from 0, as in the paper, to below 1
inner_iterations: 3  # in each iteration
across_slices: true  # also take differences between slices
