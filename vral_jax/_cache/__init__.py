"""Keep compiled programs on disk, so that a later process neither traces nor compiles."""
