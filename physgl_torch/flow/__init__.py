"""Three-phase power flow as a differentiable graph network."""
