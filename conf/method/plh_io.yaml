# Hyperbolic potential, by incremental optimisation transfer
name: plh_io
weight: 1.0  # of the penalty, with no unit; or auto, to choose it from held-out counts
iterations: 100  # at most
tolerance: 0.0002  # stop once an iteration changes the image by less than this share; 0 never does
start: composite  # composite, flat or fbp
subsets: 4  # of views
delta: 0.05  # where the potential turns linear, as a share of typical activity
across_slices: true  # also take differences between slices
