# At level 0.75 the CVaR is the worst loss, a tenth of the risky weight. Every small
# solve of the command has this shape, so it compiles once.
RETURNS = "risky,cash\n0.10,0\n0.06,0\n0.02,0\n-0.10,0\n"
