"""The competing stochastic methods."""
