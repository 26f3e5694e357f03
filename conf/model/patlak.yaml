name: patlak  # Ki, of a tracer that is trapped
t_star: null  # fit the frames that start at this many seconds or later; null is half the scan
vB: 0.0  # a fixed blood volume
