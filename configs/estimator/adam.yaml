# Adam on all time steps at once. The first three settings are those of gauss_newton.
_target_: physgl_torch.estimation.first_order.Adam
max_rounds: 5
tolerance: 0.5
directions: null
steps: 200  # in each round
learning_rate: 0.1  # in prior standard deviations; falls to zero in each round
