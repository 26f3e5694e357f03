defaults: [common, _self_, size: quick]

realisations: 50
quick_scanner: {size: 32, frames: 6}
curve_factors: [0.25, 1, 4]  # of each method's weight, or MLEM's iterations, for contrast and noise

scans:
  brain:
    phantom: {name: brain, tracer: dtbz}
    scanner: {name: xie}
    counts: [3e6, 1e7, 3e7]

methods:
  mlem: {name: mlem, iterations: 500, tune: [iterations, fwhm]}
  mlem_paper: {name: mlem, iterations: 500}  # the paper's: no early stop and no filter
  pwls: {name: pwls, tune: [weight]}
  tv_al: {name: tv_al, tune: [weight]}
  plh_io: {name: plh_io, tune: [weight, delta, weight]}
  st_tv: {name: st_tv, tune: [temporal, spatial, temporal, spatial]}
  # The paper does not set constant activity apart.
  nonlocal: {name: nonlocal, keep_constant: false, tune: [tv, low_rank, tv]}
  # The ablation.
  tv_only: {name: nonlocal, low_rank: 0.0, tv: 1.0, tune: [weight]}
  low_rank_only: {name: nonlocal, keep_constant: false, tv: 0.0, tune: [weight]}
