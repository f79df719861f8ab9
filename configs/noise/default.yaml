_target_: physgl_torch.estimation.noise.Noise
loss: levels    # less each meter's mean; or the paper's `differences` from step to step
factors: 40     # most factors that move many meters together; 0 makes the meters independent
outliers: true
serial: true    # residuals that persist in time count for less
