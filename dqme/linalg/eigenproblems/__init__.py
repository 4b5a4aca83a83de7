"""Eigenvalues, invariant subspaces and functions of Hermitian matrices."""
