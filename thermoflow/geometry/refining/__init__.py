"""`mesh.refine`: cells split once they are spread over the ranks, and fitted to the true shape."""
