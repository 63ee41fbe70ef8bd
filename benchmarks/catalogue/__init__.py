"""CVXPY's convex and concave atoms, each beside its natural JAX spelling."""
