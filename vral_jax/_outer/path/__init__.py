"""VR-AL along the central path: one target gap τ sets the barriers, bands and penalties."""
