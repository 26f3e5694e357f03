name: 1tcm  # one tissue: K1, k2, vB and VT
vB: null  # a fixed blood volume; null fits it
starts: 6  # starting points for each curve
bounds:  # rates in 1/min
  K1: [0, 10]
  k2: [0, 10]
  vB: [0, 1]
