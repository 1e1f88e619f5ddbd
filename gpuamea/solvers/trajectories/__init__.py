"""Quantum jumps: the batch of trajectories, and the samplers that drive it."""
