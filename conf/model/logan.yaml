name: logan  # VT, of a tracer that washes out
t_star: null  # fit the frames from this many seconds on; null is half the scan, auto asks the data
vB: 0.0  # a fixed blood volume
