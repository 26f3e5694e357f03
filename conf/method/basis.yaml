# A few curves in time, with one total variation for all
name: basis
weight: 1.0  # of total variation; a number, or auto
iterations: 100
curves: splines  # or kinetic, which needs blood and gives K1, VT and vB
size: 8  # the number of curves
edges: 1.0  # how much less the edges of the whole scan are smoothed; 0 smooths all alike
tolerance: 5e-4  # stop once the image changes by less
