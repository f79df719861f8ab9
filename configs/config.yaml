# The settings of every verb. docs/inputs.md says more of `data`.
defaults:
  - _self_
  - estimator: gauss_newton
  - prior: learnt
  - noise: default
  - faults: default
  - transition: network
  - planting: null
  - experiment: null
  # Unless asked to, Hydra writes no log into a run's folder: a run that fails must leave it as it was.
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

data:
  feeder: null      # OpenDSS master file, or pandapower JSON
  source_bus: null  # where SCADA measures; what lies upstream is left out; default: the circuit's source
  readings: null    # timestamp, meter, p_kw, q_kvar, v_volt
  source: null      # timestamp, v_a, v_b, v_c, and optionally p, q
  meters: null      # meter, load, measures, multiplier
  boundaries: null  # measurements at the cuts between partitions
  controls: null    # timestamp, control, position
  # How to read the tables, where they do not say so themselves.
  timezone: null
  date_order: null
  stamp: null
  clock_shift: null
  columns: {}
  units: {}
  encoding: null
  decimal: null
  step: null        # to average the readings over, such as 10min; 0: never; default: only those faster than 1min
  stamps: {p: null, q: null, v: null, source: null}  # `stamp` of one quantity or table, where they differ
  timezones: {readings: null, source: null, boundaries: null, controls: null}  # `timezone` of one table
  midnight: null    # end: 00:00 ends the date beside it
  hold: null        # the longest that a SCADA value holds until the next, such as 6h; 0: never
  scale: {p: null, q: null, v: null, i: null, source: null, source_p: null, source_q: null}  # factors; -1 turns a sign
  multipliers: null # apply or applied: whether the readings still lack the ratios in their columns
  pf_sign: null     # lagging, leading or import: what a positive power factor means
  good: null        # quality codes of the readings to use, such as A,R0
  missing: null     # numbers that stand for no reading, such as 0
  ignore: null      # headers and channels that have no bearing on the others

feeder: null  # paper13, paper37, suburb or a master file to simulate readings on; default: paper37
simulation:
  _target_: physgl_torch.study.simulate.Simulation
  steps: 2160
  interval_minutes: 60
  meter_class: 0.2  # three standard deviations of the noise, in percent of nominal voltage and of mean apparent power
  start_error: 0.5  # each recorded R and X entry is off by its own uniform factor within 1 ± this
  peak_kw: null     # default: the model's total load, lowered with a warning if a voltage would fall below 75 %
  unbalance: null   # the paper's level: phases are evened out, then load moves from c to a; default: as the loads fall
  cuts: []          # lines measured at their upstream end, for partitions
planting: null  # planting=default plants faults in the simulated feeder

table: null  # physgl fleet: one feeder to a row, with the data settings as columns
cluster:
  address: null      # a running Dask scheduler; default: a cluster on this machine
  workers: null      # of that local cluster, each with a feeder in memory; default: one for each core; 0: in turn, here
  wait_seconds: 300  # how long to wait when the cluster has no worker

truth: null   # a model with the true impedances, used only to score the result
holdout: 0.2  # share of the days that judge the result and do not train it
voltage_limits_pu: [0.95, 1.05]  # the customers' limits, for what the corrections change; they do not move the estimate
device: auto  # auto, cpu or cuda
memory_gib: null  # a job that needs more is refused; default: what is free
seed: 0
progress: true  # show the stage and its progress on standard error, while a run is long
output: null  # default: outputs/DATE/TIME, or multirun/DATE/TIME for a sweep
resume: null  # a checkpoint, or the folder of a run or sweep

hydra:
  output_subdir: null  # summary.json holds the config
  job:
    name: physgl
