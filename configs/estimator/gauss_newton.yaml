# One Gauss-Newton step a round, on the autograd gradient.
_target_: physgl_torch.estimation.gauss_newton.GaussNewton
max_rounds: 15
tolerance: 0.2  # mean square of the last step, in standard errors
directions: 2000  # the most combinations of parameters that the curvature covers
