# Cui et al. 2019, who go from 5e4 to 1e6 counts. Use with phantom=hoffman phantom.tracer=fdg.
name: cui_brain
size: 64  # rows and columns of the image
views: 64  # null for size
bins: 64  # null for size
slices: null  # null for one plane
schedule: 4x20 4x40 4x60 4x180 14x300  # runs of frames, in s
frames: null  # cut the schedule into this many frames
counts: 1.0e+6  # prompts of the whole scan
scatter_fraction: 0.29  # of trues plus scatter
randoms_fraction: 0.02  # of prompts
resolution: 4.0  # FWHM in mm
half_life: 6586.0  # s; null for no decay
attenuation: true
oversampling: 2  # how much finer the simulation's grid is
