# Direct Patlak: Ki from the counts; the scan needs blood
name: patlak
weight: 1.0  # of total variation; a number, or auto
iterations: 100
t_star: null  # s from which the Patlak plot is straight; null is a third of the scan
edges: 1.0  # how much less the edges of the whole scan are smoothed; 0 smooths all alike
tolerance: 5e-4  # stop once the image changes by less
