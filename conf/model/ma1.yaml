name: ma1  # VT, as from logan but with less bias from noise
t_star: auto  # fit the frames that start at this many seconds or later; auto asks the data
vB: 0.0  # a fixed blood volume
