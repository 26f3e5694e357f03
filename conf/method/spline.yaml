# Dynamic SPECT on fixed B-splines (Abdalah et al. 2015)
name: spline
iterations: 60  # at most
splines: 6  # their knots are even in the root of time
degree: 2  # of the B-splines
weight: 1.0  # total variation within each tissue
tolerance: 0.0  # stop once an iteration changes the image by less than this share; 0 never does
