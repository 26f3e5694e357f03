# Direct estimation of kinetics with segmentation; it needs blood or a reference region
name: sdes
weight: 1.0  # of total variation; a number, or auto
iterations: 150
coupling: 1.0  # how closely the activity must follow the kinetic model
sparsity: 1.0  # how strongly few exponentials are preferred
size: 16  # the number of exponentials
slowest: null  # their slowest rate in 1/min; null is a quarter over the scan's length
fastest: 1.0
tolerance: 1e-4  # stop once the image changes by less
cohesion: 1.0  # how strongly coefficients are drawn to their cluster's mean
clustering: dirichlet  # or spectral
clusters: null  # air included: the number for spectral (null is 5), the most for dirichlet (16)
cluster_penalty: 0.002  # dirichlet: the price of a cluster; lower finds smaller or fainter ones
seed: 0  # of the clustering
coupling_step: dual  # or primal, which has the same minimiser and is slower
cluster_until: 40  # the last iteration that may change the clusters; null never stops
lift_faint: true  # cluster faint curves by the root of their activity
reference: null  # in place of blood: a label of study.labels, or a list of them
k2prime: null  # that region's k2 in 1/min; null fits it
