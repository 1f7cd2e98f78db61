"""What is recorded of a case with `[shape]`, and how a later run makes use of that."""
