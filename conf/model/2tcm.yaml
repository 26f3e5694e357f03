name: 2tcm  # two tissues: K1, k2, k3, k4, vB, Ki and VT
vB: null  # a fixed blood volume; null fits it
starts: 6  # starting points for each curve
bounds:  # rates in 1/min
  K1: [0, 10]
  k2: [0, 10]
  k3: [0, 2]
  k4: [0, 2]
  vB: [0, 1]
