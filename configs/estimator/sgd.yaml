# The paper's Algorithm 3, with its hyperparameters.
_target_: physgl_torch.estimation.sgd.SGD
con: false            # keep each entry within the bounds that `record_error` implies
map: false            # train a second time, with the independent prior
record_error: 0.5     # the most that a record is off, as a share of the truth
gamma: 1.0            # the weight of the prior
batch_size: 10
patience: 10          # stop when this many epochs lower the loss by less than the share `tolerance`
tolerance: 0.01
initial_step: 1000.0  # of the line search, for a loss in per unit and impedances in ohms
alpha: 0.3            # the share of the first-order decrease that a step must achieve
beta: 0.5             # what a rejected step is multiplied by
max_trials: 30        # of one line search; not in the paper
max_epochs: 1000      # a run that gets here has not converged; not in the paper
