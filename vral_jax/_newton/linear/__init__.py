"""The linear algebra of a Newton step: one interface, with a file for each back end."""
