defaults:
  - common
  - reading
  - _self_

scan: null  # a scan, image, result or table
