"""From what a file holds to a mesh of simplices with named parts."""
