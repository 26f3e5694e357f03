name: mrtm2  # mrtm with one k2' for all curves, and so with less noise: BPnd, R1, k2 and DVR
k2prime: null  # the reference region's k2, in 1/min; null fits it from the data
t_star: 0  # fit the frames that start at this many seconds or later; auto asks the data
