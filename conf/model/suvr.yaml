name: suvr  # SUVR: the mean activity in a window, over that of a reference region
t_star: null  # the start of the window, in s; null is half the scan
t_end: null  # its end; null is that of the scan
