"""Names that mean the same in every case."""

BUILT_IN = (*"xyz", "t", "n", "pi")
# Built in too, unless the case has a use of its own for the name.
CELL_SIZE = "cell_size"
# Within a weak term, the test function.
TEST = "test"

# Places on a mesh. The sides are those of a built-in shape, two for each axis.
SIDES = ("left", "right", "bottom", "top", "front", "back")
DOMAIN = "domain"
WALL = "wall"
AXIS = "axis"
# It joins the names of two regions into that of their interface.
TO = "_to_"
