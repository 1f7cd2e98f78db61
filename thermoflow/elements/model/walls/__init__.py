"""What walls make of a flow's nodes: where solids leave none, and where fluid may slide."""
