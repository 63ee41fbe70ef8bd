"""Damped Newton steps, with a dense Hessian or with its products alone."""
