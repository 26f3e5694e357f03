name: derenzo
field_of_view: 256.0  # mm
subject: 0  # seed of anatomy and kinetics; 0 is the reference
variation: 1.0  # how far other subjects are from the reference, 0 to 2
diameters: [4.0, 6.0, 8.0, 10.0, 13.0, 16.0]  # of the rods in each sector, mm
rods: 40.0  # kBq/mL
background: 0.0  # kBq/mL
