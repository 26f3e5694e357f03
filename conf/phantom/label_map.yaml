name: label_map
field_of_view: 256.0  # mm
subject: 0  # seed of anatomy and kinetics; 0 is the reference
variation: 1.0  # how far other subjects are from the reference, 0 to 2
image: null  # file of whole numbers, 0 for air
uptake: null  # by label: kBq/mL, or [K1, k2, k3, k4, vB]; null for FDG-like kinetics
density: null  # by label: attenuation over that of water; null for 1
