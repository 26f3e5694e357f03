defaults:
  - common
  - model: 2tcm
  - _self_

image: null  # a series: 4D NIfTI, result.h5, Interfile or a DICOM folder
tacs: null  # or a table of region curves: frame_start, frame_end and a column for each region
blood: null  # a PET-BIDS blood file, any table or a STIR plasma file; null is that of result.h5
blood_mask: null  # in place of blood: an image that marks a blood pool of the series
mask: null  # an image that marks the voxels to fit; null leaves out only the air
labels: null  # a region map: fit each region's mean curve, not each voxel
sidecar: null  # a PET-BIDS JSON file; null finds the one beside the data
frames: null  # frame times, for a series without them: a table, a sidecar or a STIR .fdef
units: null  # of the tissue, such as kBq/mL, in place of what its files declare
blood_units: null  # the same for the blood
delay: 0  # seconds by which the tissue sees the blood later; auto fits it on the mean curve
extrapolate: false  # continue blood that ends early with an exponential
weights: auto  # duration, decay (duration x decay) or uniform; auto takes a table's own, or duration
decay_corrected: null  # whether the tissue is; null asks its files, and else takes true
blood_decay_corrected: true
half_life: null  # in s; null asks the image and the sidecar
scan_start: null  # seconds from the injection to the first frame, in place of what the files say
calibration: null  # for a series that is not calibrated: its Bq/mL (or units=) for a value of 1
