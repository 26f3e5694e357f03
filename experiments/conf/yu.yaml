defaults: [common, _self_, size: quick]

realisations: 10
quick_scanner: {size: 32}

scans:
  hoffman:
    phantom: {name: hoffman}
    scanner: {name: yu}
    counts: [5e5, 1e6, 3e6, 6e6, 9e6]
    region: striatum
    background: white matter
  thorax:
    phantom: {name: thorax}
    scanner: {name: yu, schedule: [3600]}
    counts: ${scans.hoffman.counts}
    region: myocardium
    background: soft tissue

# All start flat, as EM does, so that their convergence can be compared.
methods:
  mlem: {name: mlem, iterations: 1000, tune: [iterations, fwhm]}
  mlem_paper: {name: mlem, iterations: 300, tolerance: 1e-3}  # the paper's rule, and no filter
  ist_tv: {name: ist_tv, start: flat, iterations: 300, tune: [weight]}
  ls_tv: {name: ls_tv, start: flat, iterations: 300, tune: [weight]}
  poisson_tv: {name: poisson_tv, start: flat, iterations: 300, tune: [weight]}
  plain_poisson_tv: {name: poisson_tv, start: flat, iterations: 300, momentum: 0.0, like: poisson_tv}
