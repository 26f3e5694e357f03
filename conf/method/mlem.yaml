# Maximum-likelihood EM: OSEM without subsets
name: mlem
iterations: 30  # at most
fwhm: 0.0  # Gaussian post-filter in mm; 0 for none
step_size: 1.0  # multiplies the step
tolerance: 0.0  # stop once an iteration changes the image by less than this share; 0 never does
