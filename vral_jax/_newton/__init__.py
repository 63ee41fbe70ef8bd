"""Step 1: primal-dual Newton steps on the smoothed augmented Lagrangian."""
