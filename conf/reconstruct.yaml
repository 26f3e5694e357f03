defaults:
  - common
  - reading
  - method: dct
  - projector: builtin
  - phantom: brain
  - scanner: ${phantom}
  - _self_

scan: null  # .npz, .npy, .h5, .mat, Interfile, DICOM NM or raw; null simulates the phantom
checkpoint: null  # a trained network, in place of the method
device: auto  # cuda where there is one, else cpu
seed: 0  # of the simulation
resume: false  # go on from the state that a stopped run left in out
save_every: 20  # seconds between saved states
