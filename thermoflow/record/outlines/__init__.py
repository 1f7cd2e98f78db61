"""What pictures show of a mesh itself, reduced on each rank to what a picture can resolve."""
