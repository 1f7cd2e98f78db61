"""`[uncertainty]`."""

from thermoflow.language.section import Section
from thermoflow.language.values import Count, CountOrZero, Positive

# The default of `optimizer.tolerance` in a case with this table.
FIT_TOLERANCE = 1e-6


class UncertaintySettings(Section):
    """With this table, `optimize` ends with error bars. It needs no keys."""

    whole_up_to: CountOrZero = 50
    """With at most so many unknown values, the Hessian is formed whole, at one product for each.
    With more, only the patterns that the data see are sought.
    """
    cutoff: Positive = 0.1
    """That search ends once the data tell less than this share of what the prior tells about any
    further pattern. Variances are then too large by at most about that share.
    """
    max_rank: Count = 300
    """The most Hessian products for that search. Each keeps two vectors of the controls' size."""
    samples: CountOrZero = 50
    """After that search, bands over time and maps of the flow come from so many random draws, at
    one linearised run each. 50 give a deviation to 10 %, and 0 leaves those bands and maps out.
    """
