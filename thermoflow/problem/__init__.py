"""A case turned into an objective of a control vector, with its derivatives."""
