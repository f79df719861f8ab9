# @package _global_
# The simulated feeder is the record, and the truth differs from it by a few faults.
planting:
  _target_: physgl_torch.study.planting.Planting
  # How many of each:
  lines: 4            # 1.8 to 2.6 times their length or resistance, among the third with the largest drop
  transformers: 1     # of twice the size
  taps: 2             # 2.5 % off
  phases: 1           # laterals, transformers or loads on another phase
  pairings: 1         # customers on the nearest other transformer
  capacitors: 1       # dead
  clocks: 1           # out by one or two intervals
  multipliers: 1      # large meters that read half or twice their power
  unmetered_loads: 1  # homes that draw about as much again past their meter
  # Standard deviations of the small errors everywhere, as fractions:
  line_error: 0.03
  transformer_error: 0.05
  gain_error: 0.001   # of the meters' voltages
simulation:
  start_error: 0
