name: srtm  # the simplified reference tissue model: BPnd, R1, k2, k2prime and DVR
slowest: null  # the least k2 / (1 + BPnd), in 1/min; null is a quarter over the scan's length
fastest: 1.0  # and the greatest
