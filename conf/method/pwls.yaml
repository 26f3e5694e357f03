# Weighted least squares with a quadratic penalty
name: pwls
weight: 1.0  # of the penalty, with no unit; or auto, to choose it from held-out counts
iterations: 100  # at most
tolerance: 0.0002  # stop once an iteration changes the image by less than this share; 0 never does
start: composite  # composite, flat or fbp
step_size: 1.0  # multiplies the step
across_slices: true  # also take differences between slices
