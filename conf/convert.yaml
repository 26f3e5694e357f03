defaults:
  - common
  - reading
  - _self_

scan: null  # a scan in any format. If out ends in .h5 or .npz, it is the file to write
