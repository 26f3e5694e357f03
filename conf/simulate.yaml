defaults:
  - common
  - phantom: brain
  - scanner: ${phantom}
  - _self_

seed: 0  # of the noise; phantom.subject varies the anatomy
