"""Tables as users save them, turned into aligned arrays."""
