# The paper's baseline, reconstructed: Algorithm 3 on the linearised power flow.
_target_: physgl_torch.estimation.lmle.LMLE
batch_size: 10
patience: 10          # stop when this many epochs lower the loss by less than the share `tolerance`
tolerance: 0.01
initial_step: 1000.0  # of the line search, for a loss in per unit and impedances in ohms
alpha: 0.3            # the share of the first-order decrease that a step must achieve
beta: 0.5             # what a rejected step is multiplied by
max_trials: 30        # of one line search
max_epochs: 1000
