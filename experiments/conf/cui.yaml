defaults: [common, _self_, size: quick]

realisations: 10
quick_scanner: {size: 32, views: 32, bins: 32, frames: 8}

# K1 and the labels are tuned for their own errors, one setting after another, each from its first.
choices:
  # MLEM's iterations and filter; null is the best for activity, which is too smooth for these.
  em: [null, [8, 8.0], [16, 8.0], [32, 8.0], [64, 8.0], [8, 16.0], [16, 16.0], [32, 16.0], [32, 4.0]]
  smoothing: [1, 0.5, 2]  # times the weight of DE and SDES that is best for activity
  sparsity: [0.1, 0.0, 1.0]
  clusters: [4, 2, 3, 5, 6, 7]
  width: [0.1, 0.05, 0.2]

scans:
  brain:
    phantom: {name: hoffman, tracer: fdg}
    scanner: {name: cui_brain}
    counts: [1e6, 5e5, 1e5, 5e4]
  thorax:
    phantom: {name: thorax}
    scanner: {name: cui_thorax}
    counts: [1e5, 5e4]

methods:
  mlem: {name: mlem, iterations: 200, tune: [iterations, fwhm]}
  de: {name: de, tune: [weight, coupling]}
  sdes: {name: sdes, tune: [weight, coupling, cohesion]}
