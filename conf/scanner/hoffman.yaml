name: hoffman
size: 128  # rows and columns of the image
views: null  # null for size
bins: null  # null for size
slices: null  # null for one plane
schedule: 1x600  # runs of frames, in s
frames: null  # cut the schedule into this many frames
counts: 1.0e+6  # prompts of the whole scan
scatter_fraction: 0.29  # of trues plus scatter
randoms_fraction: 0.02  # of prompts
resolution: 4.0  # FWHM in mm
half_life: 6586.0  # s; null for no decay
attenuation: true
oversampling: 2  # how much finer the simulation's grid is
