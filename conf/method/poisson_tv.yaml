# Poisson likelihood with TV, by alternating directions (Yu et al.)
name: poisson_tv
weight: 1.0  # of the penalty, with no unit; or auto, to choose it from held-out counts
iterations: 200  # at most
tolerance: 0.0002  # stop once an iteration changes the image by less than this share; 0 never does
start: composite  # composite, flat or fbp
coupling: 0.3  # of the splitting; sets the speed, not the answer
inner_iterations: 3  # in each iteration
across_slices: true  # also take differences between slices
