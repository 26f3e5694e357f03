name: depict  # a sparse sum of exponentials: K1, vB and VT
vB: null  # a fixed blood volume; null fits it
sparsity: 0.1  # the L1 penalty, in units of each curve's noise
size: 64  # the number of exponentials
slowest: null  # their slowest rate in 1/min; null is a quarter over the scan's length
fastest: 3.0
