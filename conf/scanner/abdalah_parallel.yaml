name: abdalah_parallel
size: 64  # rows and columns of the image
slices: 41
pixel_size: 4.42  # mm; the phantom is scaled to the image. null keeps its size
rows: null  # of the detector; null for slices
bins: null  # null for size
bin_size: null  # mm; null for the pixel size
heads: 2  # evenly spaced, acquiring together
steps: 72  # views of each head in one rotation
rotations: 1
view_duration: 1.0  # s
radius: 170.0  # axis to detector, mm
blur: [0.018, 1.47]  # slope and intercept (mm) of sigma against distance
pinhole_distance: null  # axis to pinhole, mm; null for parallel holes
pinhole_diameter: null  # mm
counts: 2.0e+6  # of the first rotation
attenuation: true
oversampling: 2  # how much finer the simulation's grid is
