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
checkpoint: null  # a trained network, in place of the method
device: auto  # cuda where there is one, else cpu
seed: 0  # of the simulation
resume: false  # go on from the state that a stopped run left in out
save_every: 20  # seconds between saved states
