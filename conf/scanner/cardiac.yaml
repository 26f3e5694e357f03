name: cardiac
size: 128  # rows and columns of the image
views: null  # null for size
bins: null  # null for size
slices: null  # null for one plane
schedule: 30x0.1  # runs of frames, in s
frames: null  # cut the schedule into this many frames
counts: 1.5e+6  # prompts of the whole scan
scatter_fraction: 0.4  # of trues plus scatter
randoms_fraction: 0.05  # of prompts
resolution: 5.0  # FWHM in mm
half_life: 598.0  # s; null for no decay
attenuation: true
oversampling: 2  # how much finer the simulation's grid is
