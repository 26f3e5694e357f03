name: ref_logan  # Logan's plot against a reference region: BPnd and DVR
k2prime: null  # the reference region's k2, in 1/min; null fits it from the data
t_star: auto  # fit the frames that start at this many seconds or later; auto asks the data
