name: osem
iterations: 4
subsets: 8
fwhm: 0.0  # Gaussian post-filter in mm; 0 for none
