"""`[measurements]`: the model, compared with values where and when they were taken."""
