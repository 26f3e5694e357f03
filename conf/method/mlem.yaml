name: mlem
iterations: 30
fwhm: 0.0  # Gaussian post-filter in mm; 0 for none
