# Ordered-subsets EM: quick, and noisy unless it is filtered
name: osem
iterations: 4  # at most
subsets: 8  # of views
fwhm: 0.0  # Gaussian post-filter in mm; 0 for none
step_size: 1.0  # multiplies the step
tolerance: 0.0  # stop once an iteration changes the image by less than this share; 0 never does
