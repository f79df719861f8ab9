# L-BFGS with a strong Wolfe line search. The first three settings are those of gauss_newton.
_target_: physgl_torch.estimation.first_order.LBFGS
max_rounds: 6
tolerance: 0.5
directions: null
steps: 100  # in each round
