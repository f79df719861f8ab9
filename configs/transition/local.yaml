# The paper's: each node updates from its neighbours. The same fixed point, reached far more slowly.
_target_: physgl_torch.flow.local_transition.LocalTransition
tolerance: 1.0e-10
backward_tolerance: 1.0e-10
max_iterations: 100000
