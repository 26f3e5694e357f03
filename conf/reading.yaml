variable: null  # the variable that holds the counts, if it is not called counts
axes: null  # the stored order of the axes, such as bins,views,frames
angle_unit: radians  # or degrees
mu_unit: 1/mm  # of mu_map; or 1/cm
raw_shape: null  # raw binary: the shape, slowest axis first, such as [6,252,344]
raw_dtype: null  # raw binary: such as uint16, or '>f4' for big-endian float32
raw_offset: 0  # raw binary: bytes to skip
energy_window: null  # SPECT files: from 1; null for the one with the most counts
tof_sign: 1  # -1 reverses the times of flight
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
  mu_map: null  # attenuation: an array on the image grid, or an image file
  ct: null  # a CT in Hounsfield units, as a DICOM folder or NIfTI; it becomes mu_map
  ct_kvp: null  # its tube voltage; by default the file's, or 120
  resolution: null  # PET: the FWHM of the scanner's blur, in mm
  radius: null  # SPECT: axis to detector, in mm
  blur: null  # SPECT: [slope,intercept] of the Gaussian sigma in mm against distance; or auto
  hole_diameter: null  # SPECT: mm; with hole_length it stands in for blur
  hole_length: null  # SPECT: mm
  intrinsic_resolution: null  # SPECT: the crystal's FWHM at 140 keV, in mm
  photopeak: null  # SPECT: keV; by default the middle of energy_range
  energy_range: null  # SPECT and 3D PET: [lower,upper] keV of the counts' window
  scatter_windows: null  # SPECT: [LOWER,UPPER] files of the windows beside it, or an array
  scatter_ranges: null  # SPECT: their limits in keV, such as [[114,126],[154,160]]
  camera_sensitivity: null  # SPECT: counts a second for each MBq, of one head; gives Bq/mL
  patient_origin: null  # [x,y,z] of the scanner's origin in the patient's frame, LPS mm; or an image about it
  frame_of_reference: null  # the DICOM UID of that frame
  patient_position: null  # how the patient lay, such as HFS or FFP; without it the axes are LPS
  scatter_method: null  # SPECT: how background was estimated, if it is scatter
  corrected_for: null  # those that the counts, factors or background hold, such as decay,scatter
  pinhole_distance: null  # SPECT: axis to pinhole, in mm
  pinhole_diameter: null  # SPECT: mm
  row_size: null  # SPECT: the spacing of detector rows, in mm
  slices: null  # SPECT and 3D PET: the slices of the image
  view_start: null  # dynamic SPECT: s, one a view
  view_duration: null  # SPECT: s
  blood_time: null  # s
  plasma: null  # parent plasma in the image's unit; a blood table gives all three
  blood: null  # whole blood
  labels: null  # a region map, 0 outside
  anatomy: null  # an MRI or CT, for the priors that follow its edges
  truth: null  # for metrics only
  units: null  # the image's unit, such as kBq/mL
  precorrected: null  # true if the data are corrected, and may be negative
  events: null  # list mode: (prompts,2) rows of crystals
  event_time: null  # s
  event_tof: null  # ps, t_first - t_second
  delayed: null  # the delayed coincidences, as events or as a sinogram
  delayed_time: null  # s
  scanner: null  # 3D: mmr, mct, vision, signa or small
  crystals: null  # 3D: (crystals,3) in mm, in place of scanner
  span: null  # of a named scanner's sinogram
  layout: null  # the order of a 3D sinogram, as its header gives it
  fov_radius: null  # 3D: mm; pairs beyond it are not recorded
  max_ring_difference: null  # 3D: likewise
  tof_resolution: null  # ps, FWHM
  coincidence_window: null  # ps, the full width
  energy_resolution: null  # 3D: FWHM as a share of 511 keV
  image_offset: null  # 3D: [x,y,z] of the image's centre, in mm
  efficiency: null  # 3D: one a crystal; 0 for a gap or a dead one
  normalisation: null  # 3D: the scanner's own file, such as a Siemens .n
  crystal_area: null  # 3D: mm^2; with it the image is in Bq/mL
  singles: null  # 3D: (frames,crystals); a pair's randoms are their product
  scatter: null  # 3D: none leaves out a stored estimate
  motion: null  # PET: a table of the head's poses, from a tracker or an earlier run
  system: null  # a sparse system matrix, in place of the projector
