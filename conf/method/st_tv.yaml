# TV in space and time, by split Bregman
name: st_tv
weight: 1.0  # of the penalty, with no unit; or auto, to choose it from held-out counts
iterations: 150  # at most
tolerance: 0.0005  # stop once an iteration changes the image by less than this share; 0 never does
start: composite  # composite, flat or fbp
coupling: 0.2  # of the splitting; sets the speed, not the answer
momentum: 0.8  # from 0, as in the paper, to below 1
skip_air: true  # in 3D PET and SPECT, hold at 0 what neither attenuates nor shows activity
spatial: 0.6  # share of the weight for TV in space
temporal: 1.0  # share of the weight for TV in time
across_slices: true  # also take differences between slices
