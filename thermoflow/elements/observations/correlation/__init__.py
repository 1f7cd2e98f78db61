"""Cross-correlation of two frames: a first estimate of their motion, and a check of the last."""
