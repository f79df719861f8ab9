# One Gauss-Newton step a round, on the autograd gradient.
_target_: physgl_torch.estimation.gauss_newton.GaussNewton
max_rounds: 15
tolerance: 0.2  # mean square of the last step, in standard errors
directions: null  # the most combinations of parameters to estimate; default: by the size of the feeder
