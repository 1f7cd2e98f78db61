"""A mesh whose shape has been changed: as files, and meshed anew."""
