defaults: [common, _self_, size: quick]

realisations: 10
quick_scanner: {size: 32, views: 32, bins: 32, frames: 8}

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
