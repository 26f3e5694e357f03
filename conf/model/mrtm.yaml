name: mrtm  # the multilinear reference tissue model: BPnd, R1, k2, k2prime and DVR
t_star: 0  # fit the frames that start at this many seconds or later; auto asks the data
