"""The Lagrangian, the bound that it gives, and the errors that are allowed."""
