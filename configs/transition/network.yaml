# All ports update at once, on one factorisation.
_target_: physgl_torch.flow.network_transition.NetworkTransition
tolerance: 1.0e-9
backward_tolerance: 1.0e-8
max_iterations: 100
