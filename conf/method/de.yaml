# Direct estimation of kinetics; it needs blood or a reference region
name: de
weight: 1.0  # of total variation; a number, or auto
iterations: 150
coupling: 1.0  # how closely the activity must follow the kinetic model
sparsity: 1.0  # how strongly few exponentials are preferred
size: 16  # the number of exponentials
slowest: null  # their slowest rate in 1/min; null is a quarter over the scan's length
fastest: 1.0
tolerance: 1e-4  # stop once the image changes by less
coupling_step: dual  # or primal, which has the same minimiser and is slower
reference: null  # in place of blood: a label of study.labels, or a list of them
k2prime: null  # that region's k2 in 1/min; null fits it
