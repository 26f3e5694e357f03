# Spline-initialised factor analysis of dynamic SPECT (Abdalah et al. 2015)
name: sifads
iterations: 30  # of the last stage, at most
weight: 1.0  # total variation within each tissue
separation: 1.0  # against mixed tissues, where the masks disagree
smoothing: 1.0  # total variation of the factors in time
threshold: 0.5  # share of its typical coefficient from which a voxel belongs to a tissue
splines: 5  # of the start
degree: 2  # of those B-splines
spline_iterations: 10  # of their fit
tolerance: 0.0  # stop once an iteration changes the image by less than this share; 0 never does
