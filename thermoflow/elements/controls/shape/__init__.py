"""The shape as a control: from its values to the displacement of the whole mesh, and back."""
