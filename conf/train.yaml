defaults:
  - common
  - reading
  - method: dct
  - phantom: brain
  - scanner: ${phantom}
  - _self_

# A quick try: torchrecon train steps=10 simulation.size=32 method.iterations=3
scan: null  # learn from this scan's counts alone; its truth is never read
scans: null  # or from a folder of scans, with their truth if they have one; else from phantoms
checkpoint: null  # start from this network, in place of method and network
seed: 0  # of the examples and the starting weights
resume: false  # go on from last.ckpt in out

method:
  iterations: 6  # the network's depth

network:
  learn: [weights, steps, thresholds, gains]  # and transform, for dct
  shared: false  # one value of each number for all iterations
  block: beside  # a small CNN: beside or instead of the regularizer, after, fused, or null
  channels: 16  # of the block
  layers: 3  # of the block
  checkpointing: false  # repeat each iteration in the backward pass, to save memory
  truncate: null  # back-propagate through only this many last iterations

steps: null  # null is 400, or 40 with scan=
validate_every: null  # steps; null is 50, or 10 with scan=
patience: null  # stop after this many validations without a new best; null is never, or 3 with scan=
batch: null  # scans a step; null is one a process
together: false  # send them through the network as one batch; it takes as many times the memory
learning_rate: 0.006  # of the block and the transform
number_rate: 0.03  # of the logarithms of the solver's numbers
device: auto  # cpu, cuda or mps
processes: 1  # more than one train together by DDP
join: true  # the processes of torchrun or srun make one run; with false, each makes its own

simulation:
  size: 96  # at most this many rows; null is the scanner's
  frames: 12  # at most this many PET frames; null is the scanner's
  count_range: 30  # counts vary from the scanner's down to this many times fewer
  other_tracers: [flt, dtbz]  # drawn as often as phantom.tracer, where there is one
  validation: 8  # scans
  test: 16  # scans
