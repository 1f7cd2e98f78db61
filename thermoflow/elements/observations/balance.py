"""The constants by which tracking weighs a pair's mismatch against its roughness.

`tracker.py` has the formula. The first estimate of the motion uses the same.
"""

POWER = 0.25
SMOOTHNESS = 0.4
# In pixels over a whole frame. Less counts as no roughness, so that its root has derivatives.
LEAST_BEND = 0.5
# Less counts as no mismatch, so that its root has derivatives.
LEAST_MISMATCH = 1e-5
# This share of a displacement counts as an error too. It holds at rest what the frames cannot show,
# such as a motion along stripes.
DOUBT = 3e-3
# eta. Without it, a smooth blob that moves could as well be at rest in a changing light.
LIGHTING_COST = 2e-3


def least_roughness(shape: tuple[int, ...]) -> float:
    """The square of the third derivative that bends frames of a shape by `LEAST_BEND`."""
    return LEAST_BEND**2 / float(shape[-2] * shape[-1]) ** 3
