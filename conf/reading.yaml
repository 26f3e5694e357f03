variable: null  # the variable that holds the counts, if it is not called counts
axes: null  # the stored order of the axes, such as bins,views,frames
angle_unit: radians  # or degrees
mu_unit: 1/mm  # of mu_map; or 1/cm
raw_shape: null  # raw binary: the shape, slowest axis first, such as [6,252,344]
raw_dtype: null  # raw binary: such as uint16, or '>f4' for big-endian float32
raw_offset: 0  # raw binary: bytes to skip
energy_window: null  # SPECT files: from 1; null for the one with the most counts
system_order: null  # how study.system flattens: C row by row, F column by column as MATLAB does
dtype: float32  # or float64

# study.NAME supplies or overrides a field: a value, a variable of the scan, FILE or FILE:VARIABLE.
# study.NAME=none leaves out what the file has.
study:
  counts: null
  modality: null  # pet or spect
  angles: null  # one a view
  bin_size: null  # mm
  bin_positions: null  # mm, one a bin, in place of bin_size
  image_shape: null  # [rows,cols]
  pixel_size: null  # mm
  slice_thickness: null  # mm
  frame_start: null  # s
  frame_duration: null  # s
  half_life: null  # s; the image is then corrected for decay to time 0
  factors: null  # attenuation x normalisation x decay x calibration; 0 marks a dead bin
  background: null  # expected randoms and scatter, in counts
  mu_map: null  # attenuation on the image grid
  resolution: null  # PET: the FWHM of the scanner's blur, in mm
  radius: null  # SPECT: axis to detector, in mm
  blur: null  # SPECT: [slope,intercept] of the Gaussian sigma in mm against distance
  pinhole_distance: null  # SPECT: axis to pinhole, in mm
  pinhole_diameter: null  # SPECT: mm
  row_size: null  # SPECT: the spacing of detector rows, in mm
  slices: null  # SPECT: the slices of the image
  view_start: null  # dynamic SPECT: s, one a view
  view_duration: null  # SPECT: s
  blood_time: null  # s
  plasma: null  # parent plasma in the image's unit; a blood table gives all three
  blood: null  # whole blood
  labels: null  # a region map, 0 outside
  truth: null  # for metrics only
  units: null  # the image's unit, such as kBq/mL
  precorrected: null  # true if the data are corrected, and may be negative
  system: null  # a sparse system matrix, in place of the projector
