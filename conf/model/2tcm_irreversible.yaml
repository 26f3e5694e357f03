name: 2tcm_irreversible  # two tissues with k4 = 0: K1, k2, k3, vB and Ki
vB: null  # a fixed blood volume; null fits it
starts: 6  # starting points for each curve
bounds:  # rates in 1/min
  K1: [0, 10]
  k2: [0, 10]
  k3: [0, 2]
  vB: [0, 1]
