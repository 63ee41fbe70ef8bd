"""Step 1: solvers that minimise the augmented Lagrangian."""
