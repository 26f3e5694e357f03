name: suv  # SUV: the mean activity in a window, over the dose for each gram of the body
t_star: null  # the start of the window, in s; null is half the scan
t_end: null  # its end; null is that of the scan
