name: hoffman
field_of_view: 256.0  # mm
subject: 0  # seed of anatomy and kinetics; 0 is the reference
variation: 1.0  # how far other subjects are from the reference, 0 to 2
tracer: null  # fdg, flt or dtbz; null for a steady 4:1 filling
