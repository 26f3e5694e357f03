defaults: [common, _self_, size: quick]

realisations: 10
quick_scanner: {size: 32, frames: 10}
networks: null  # a folder of experiments.learning, to add its networks; missing ones are trained
checkpoints: {}  # further networks by name, as in +checkpoints.mine=run/model.ckpt

scans:
  brain:  # what `torchrecon train` draws its examples like; it never draws this subject
    phantom: {name: brain}
    scanner: {name: brain, size: 96, frames: 16}
    counts: [1e6, 1e7]
    contrast: {of: [lesion 1, lesion 2, lesion 3], against: white matter}
    regions: [grey matter, white matter, striatum, lesion 1, lesion 2]
    kinetics: {model: patlak, t_star: 1200}  # or logan, with phantom.tracer=dtbz
    mri:  # like a T1 image in perfect register, which does not show the lesions
      phantom: {lesions: 0}
      signal: {grey matter: 0.6, white matter: 1.0, striatum: 0.7, thalamus: 0.8, csf: 0.2,
               scalp: 0.9, skull: 0.1}
  cardiac:
    phantom: {name: cardiac}
    scanner: {name: cardiac, size: 96}
    contrast: {of: [myocardium], against: left ventricle}
    regions: [myocardium, liver]
    without: [de, sdes, kinetic_basis, patlak, bowsher]  # it has no kinetics, and it moves

methods:
  fbp: {name: fbp, cutoff: 0.5, tune: [cutoff]}
  mlem: {name: mlem, iterations: 300, tune: [iterations, fwhm]}
  osem: {name: osem, iterations: 40, tune: [iterations, fwhm]}
  kem: {name: kem, tune: [iterations, neighbours]}
  pwls: {name: pwls, tune: [weight]}
  plh_io: {name: plh_io, tune: [delta, weight]}
  ist_tv: {name: ist_tv, tune: [weight]}
  ls_tv: {name: ls_tv, tune: [weight]}
  tv_al: {name: tv_al, tune: [weight]}
  poisson_tv: {name: poisson_tv, tune: [weight]}
  st_tv: {name: st_tv, tune: [temporal, spatial]}
  nonlocal: {name: nonlocal, tune: [weight]}
  dct: {name: dct, tune: [weight]}
  tnn: {name: tnn, tune: [weight]}
  rdp: {name: rdp, tune: [weight]}
  bowsher: {name: bowsher, mri: true, tune: [weight]}
  basis: {name: basis, tune: [weight]}
  kinetic_basis: {name: basis, curves: kinetic, tune: [weight]}
  patlak: {name: patlak, t_star: 1200, tune: [weight]}
  learned: {name: learned}
  de: {name: de, tune: [coupling, weight]}
  sdes: {name: sdes, tune: [coupling, weight]}
