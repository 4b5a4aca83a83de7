"""Propagation in time: `evolve`, `propagator`, and one method to a file."""
