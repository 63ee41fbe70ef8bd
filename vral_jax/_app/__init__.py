"""The `vral` command: read with `files`, call a model, present."""
