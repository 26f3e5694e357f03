name: srtm2  # srtm with one k2' for all curves, and so with less noise: BPnd, R1, k2 and DVR
k2prime: null  # the reference region's k2, in 1/min; null fits it from the data
slowest: null  # the least k2 / (1 + BPnd), in 1/min; null is a quarter over the scan's length
fastest: 1.0  # and the greatest
