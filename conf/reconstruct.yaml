defaults:
  - common
  - reading
  - method: dct
  - projector: builtin
  - phantom: brain
  - scanner: ${phantom}
  - _self_

scan: null  # .npz, .npy, .h5, .mat, Interfile, DICOM NM, list mode or raw; null simulates the phantom
corrections:  # auto or none; null is auto for 3D PET, and none for 2D PET and SPECT
  scatter: null  # PET: simulated from mu_map; SPECT: from the energy windows
  randoms: null  # 3D PET: from the delayed coincidences
  motion: none  # PET: auto estimates the head's motion between the frames
  motion_reference: null  # the frame that mu_map fits: first, last or its number; null is the first, or a table's zero
checkpoint: null  # a trained network, in place of the method
compare: null  # methods to rank on held-out counts: "compare=[osem,{name:dct,weight:2},a.ckpt]"
uncertainty: false  # resamples, for the standard deviation of voxels and regions; true is 50
dicom: false  # also write the image as a DICOM series, in image_dicom
exam:  # for DICOM and the sidecar: what the scan's file does not say
  like: null  # a DICOM file or folder whose patient and study are copied
  patient_name: null
  patient_id: null
  weight: null  # kg
  tracer: null  # such as FDG
  radionuclide: null  # such as F-18; it corrects nothing, study.half_life does
  dose: null  # MBq at the injection
  time_zero: null  # the date and time of the scan's time 0, such as 2024-05-17T09:30:00
  injection: null  # s after time 0, so negative if it was earlier; or a date and time
device: auto  # cuda where there is one, else cpu
processes: 1  # more than one share the work, each with its own GPU if there are enough
join: true  # the processes of torchrun or srun make one run; with false, each makes its own
seed: 0  # of the simulation
resume: false  # go on with the run in out: a stopped one, or a finished one with more iterations
save_every: 20  # seconds between saved states
keep_state: auto  # keep the last state, from which a finished run goes on; auto does up to 250 MB
