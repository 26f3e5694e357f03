defaults:
  - common
  - model: 2tcm
  - _self_

image: null  # a series: NIfTI, result.h5, DICOM, Interfile, ECAT 7, Analyze or MGH
tacs: null  # or region curves: a table, PMOD's .tac or .voistat, Turku's .dft, or a .mat file
bids: null  # or a PET-BIDS folder, whose scans are all fitted; file options may then hold a *
reference: null  # for reference models: a region of tacs, a label or name in labels, or a mask
blood: null  # a table, merged with its scan's others; or exactly [FILE,FILE]; null is result.h5's
blood_mask: null  # in place of blood: an image that marks a blood pool of the series, or its label
population: null  # a population's blood curve, or feng, to be scaled by blood or blood_mask
scale_from: 600  # the samples or frames from this many seconds on scale it
mask: null  # an image that marks the voxels to fit; null leaves out only the air
labels: null  # a region map: fit each region's mean curve, not each voxel
label_names: null  # their names: a dseg.tsv or FreeSurfer's table; null finds one beside labels
voxels: false  # fit each voxel, and use labels only to find the reference or the blood pool
gtm_fwhm: null  # correct the regions for partial volume: the image's FWHM in mm, or one an axis
motion: none  # realign the series first: auto estimates the motion; or a table of poses
motion_reference: null  # the frame that masks and labels fit: first, last or its number
sidecar: null  # a PET-BIDS JSON file; null finds the one beside the data
frames: null  # frame times, for data without them: a table, a sidecar, .fdef, .sif or .acqtimes
select: null  # the scan, in tables of many: its label, COLUMN:LABEL, a list of these, or all
regions: null  # the regions of tacs to fit, as in [FC,THA]; null fits all
until: null  # leave out the frames of tacs that start at this time or later, in s
columns:  # the headings of tacs, where they are not the usual ones
  frame_start: null
  frame_end: null
  frame_duration: null
  frame_middle: null
  weights: null
  region: null  # with value, in a table with a row for each region and frame
  value: null
blood_columns:  # the same for the blood
  time: null
  plasma: null
  parent_plasma: null  # plasma that is corrected for metabolites
  whole_blood: null
  parent_fraction: null
  plasma_ratio: null  # plasma over whole blood
units: null  # of the tissue, such as kBq/mL, in place of what its files declare
blood_units: null  # the same for the blood
delay: 0  # seconds by which the tissue sees the blood later; auto fits it on the mean curve
dispersion: null  # take a dispersion of this many seconds out of the blood; auto needs model.vB
parent_fraction: null  # fit its samples: hill, power, exponential or auto; null interpolates them
plasma_ratio: null  # the same for plasma over whole blood: constant, linear, exponential or auto
extrapolate: false  # continue blood that ends early with an exponential
weights: auto  # duration, decay (duration x decay) or uniform; auto takes a table's own, or duration
decay_corrected: null  # whether the tissue is; null asks its files, and else takes true
blood_decay_corrected: null  # the same for the blood
half_life: null  # in s; null asks the image and the sidecar
scan_start: null  # seconds from the injection to the first frame, in place of what the files say
calibration: null  # for a series that is not calibrated: its Bq/mL (or units=) for a value of 1
dose: null  # for SUV: the injected activity in MBq; null asks the files
body_weight: null  # and the weight in kg
errors: true  # find the standard errors too
