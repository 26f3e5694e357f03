# Siemens Biograph Vision 600, in 3D.
name: vision
geometry: vision
size: 128  # rows and columns of the image
slices: null  # over the scanner's length; null for one at each ring and one between each two
schedule: 6x5 3x10 3x20 2x30 2x60 2x150 10x300  # runs of frames, in s
frames: null  # cut the schedule into this many frames
counts: 1.0e+7  # prompts of the whole scan
randoms_fraction: 0.1  # of prompts
tof: true  # record time of flight, if the scanner can
tof_resolution: null  # FWHM in ps; null for the scanner's own
sinogram: false  # bin the events
span: null  # of the sinogram; null for the scanner's own
resolution: 4.0  # FWHM in mm
half_life: 6586.0  # s; null for no decay
attenuation: true
oversampling: 2  # how much finer the simulation's grid is
