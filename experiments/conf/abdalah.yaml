defaults: [common, _self_, size: quick]

realisations: 10  # each is another subject, with its own input function
quick_scanner: {size: 16, slices: 10, steps: 8, view_duration: 8.0, rows: null, bins: null}
starts: [[3, 1], [4, 2], [5, 3], [8, 2]]  # the number and degree of SIFADS's first splines

scans:
  parallel:
    phantom: {name: torso}
    scanner: {name: abdalah_parallel}
    subjects: true
  same_grid:  # simulated with the matrix that reconstructs, as in the paper
    phantom: {name: torso}
    scanner: {name: abdalah_parallel, oversampling: 1}
    subjects: true
    without: [sifads_mask_off]
  three_rotations:  # the mask comes from the last two, as in the paper's measured scans
    phantom: {name: torso}
    scanner: {name: abdalah_parallel, rotations: 3}
    subjects: true
    methods:
      sifads_no_mask: {name: sifads, variant: no_mask}
  pinhole:
    phantom: {name: torso}
    scanner: {name: abdalah_pinhole}
    subjects: true
    without: [sifads_mask_off]

methods:
  spline: {name: spline, tune: [weight]}
  fads: {name: fads, tune: [weight]}
  sifads: {name: sifads, tune: [weight]}
  sifads_mask_off: {name: sifads, variant: shifted_mask, like: sifads}
