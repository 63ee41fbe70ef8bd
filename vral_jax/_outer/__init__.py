"""VR-AL's outer loop, and the schedules that drive it."""
