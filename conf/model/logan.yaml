name: logan  # VT, of a tracer that washes out
t_star: null  # fit the frames that start at this many seconds or later; null is half the scan
vB: 0.0  # a fixed blood volume
