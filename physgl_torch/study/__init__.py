"""Simulated cases, the scores of the paper and batched experiments."""
