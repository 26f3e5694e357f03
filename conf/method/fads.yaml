# Factor analysis of dynamic SPECT, from a uniform start (Abdalah et al. 2015)
name: fads
iterations: 60  # at most
weight: 1.0  # total variation within each tissue
separation: 0.1  # against mixed tissues, where the masks disagree
smoothing: 3.0  # total variation of the factors in time
threshold: 0.5  # share of its typical coefficient from which a voxel belongs to a tissue
tolerance: 0.0  # stop once an iteration changes the image by less than this share; 0 never does
