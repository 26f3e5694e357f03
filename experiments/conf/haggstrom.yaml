defaults: [common, _self_, size: quick]

realisations: 10
most_threshold: 30  # of region growing, in grey levels
quick_scanner: {size: 32, views: 24, bins: 32, frames: 10}

# The paper has no subsets, and does not set constant activity apart.
printed: &printed {subsets: 1, keep_constant: false}

scans:
  brain:
    phantom: {name: brain, tracer: flt}
    scanner: {name: haggstrom_brain}
    methods:
      osem: {name: osem, subsets: 24, iterations: 20, tune: [iterations, fwhm]}
      dct_2d: {name: dct, <<: *printed, patch: [1, 8, 8], tune: [weight]}
      tnn_2d: {name: tnn, <<: *printed, patch: [1, 8, 8], tune: [weight]}
      dct_3dt: {name: dct, <<: *printed, patch: [4, 8, 8], tune: [weight]}
      tnn_3dt: {name: tnn, <<: *printed, patch: [4, 8, 8], tune: [weight]}
  cardiac:
    phantom: {name: cardiac}
    scanner: {name: haggstrom_cardiac}
    methods:
      osem: ${scans.brain.methods.osem}
      gated_osem: {name: osem, subsets: 24, iterations: 20, variant: gated, tune: [iterations, fwhm]}
      dct_2d: {name: dct, <<: *printed, patch: [1, 8, 8], weight: 2.0, tune: [weight]}
      tnn_2d: {name: tnn, <<: *printed, patch: [1, 8, 8], weight: 2.0, tune: [weight]}
      dct_3dt: {name: dct, <<: *printed, patch: [150, 8, 8], weight: 2.0, tune: [weight]}
      tnn_3dt: {name: tnn, <<: *printed, patch: [150, 8, 8], weight: 2.0, tune: [weight]}
      tnn_default: {name: tnn, <<: *printed, patch: [150, 8, 8]}  # untuned: the best weight for SSIM stills the heart
