# Haggstrom et al., Table I. Use with phantom=brain phantom.tracer=flt.
name: haggstrom_brain
size: 256  # rows and columns of the image
views: 288  # null for size
bins: 381  # null for size
slices: null  # null for one plane
schedule: 6x5 3x10 3x20 2x30 2x60 2x150 10x300  # runs of frames, in s
frames: null  # cut the schedule into this many frames
counts: 4.2e+6  # prompts of the whole scan
scatter_fraction: 0.29  # of trues plus scatter
randoms_fraction: 0.02  # of prompts
resolution: 5.0  # FWHM in mm
half_life: 6586.0  # s; null for no decay
attenuation: true
oversampling: 2  # how much finer the simulation's grid is
