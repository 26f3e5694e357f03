# Least squares with TV, by alternating directions (Yu et al.)
name: ls_tv
weight: 1.0  # of the penalty, with no unit; or auto, to choose it from held-out counts
iterations: 60  # at most
tolerance: 0.001  # stop once an iteration changes the image by less than this share; 0 never does
start: composite  # composite, flat or fbp
constrained: false  # fit the data exactly, as the paper does; that fits the noise too
coupling: 0.1  # of the splitting; sets the speed, not the answer
inner_iterations: 3  # in each iteration
across_slices: true  # also take differences between slices
