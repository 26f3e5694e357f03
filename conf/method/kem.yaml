# Kernel EM from composite frames
name: kem
iterations: 40  # at most
composites: 3  # composite frames that give the features
neighbours: 48  # entries in a row of the kernel
radius: 6  # of the search, in pixels
width: 1.0  # of the kernel, in standard deviations of each feature
step_size: 1.0  # multiplies the step
tolerance: 0.0  # stop once an iteration changes the image by less than this share; 0 never does
guidance: 1.0  # how much study.anatomy counts beside a composite frame; 0 ignores it
