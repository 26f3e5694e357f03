name: abdalah_pinhole
size: 80  # rows and columns of the image
slices: 80
pixel_size: 0.8  # mm; the phantom is scaled to the image. null keeps its size
rows: 88  # of the detector; null for slices
bins: 128  # null for size
bin_size: 4.42  # mm; null for the pixel size
heads: 2  # evenly spaced, acquiring together
steps: 90  # views of each head in one rotation
rotations: 1
view_duration: 1.0  # s
radius: 300.0  # axis to detector, mm
blur: [0.0, 1.95]  # slope and intercept (mm) of sigma against distance
pinhole_distance: 50.0  # axis to pinhole, mm; null for parallel holes
pinhole_diameter: 1.75  # mm
counts: 2.0e+6  # of the first rotation
attenuation: false
oversampling: 2  # how much finer the simulation's grid is
