# Cui et al. 2019, who use 5e4 and 1e5 counts. Use with phantom=thorax.
name: cui_thorax
size: 128  # rows and columns of the image
views: 64  # null for size
bins: 64  # null for size
slices: null  # null for one plane
schedule: 4x30 4x120 10x300  # runs of frames, in s
frames: null  # cut the schedule into this many frames
counts: 1.0e+5  # prompts of the whole scan
scatter_fraction: 0.4  # of trues plus scatter
randoms_fraction: 0.05  # of prompts
resolution: 5.0  # FWHM in mm
half_life: 6586.0  # s; null for no decay
attenuation: true
oversampling: 2  # how much finer the simulation's grid is
