"""Restrict, solve, verify: Newton's method works on a few rows, and a pass reads all."""
