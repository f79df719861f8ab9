_target_: physgl_torch.estimation.noise.Noise
loss: levels    # less each meter's offset; or the paper's `differences` from step to step
offsets: learnt # as small as the readings show them to be; or `free`, so that mean voltages say nothing
factors: 40     # most factors that move many meters together; 0 makes the meters independent
outliers: true
serial: true    # residuals that persist in time count for less
