name: torso
field_of_view: 282.88  # mm
subject: 0  # seed of anatomy and kinetics; 0 is the reference
variation: 1.0  # how far other subjects are from the reference, 0 to 2
