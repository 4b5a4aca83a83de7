"""Quantum trajectories: the Lindblad equation as an average over kets that jump."""
