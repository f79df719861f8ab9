# @package _global_
# The paper's GL+CON&MAP. Add holdout=0 to train on every step, as the paper does.
defaults:
  - override /estimator: sgd
  - override /prior: independent

estimator:
  con: true
  map: true
noise:
  loss: differences
