"""`[uncertainty]`."""

from thermoflow.language.section import Section
from thermoflow.language.values import Count, CountOrZero, Positive

# The default of `optimizer.tolerance` in a case with this table.
FIT_TOLERANCE = 1e-6


class UncertaintySettings(Section):
    """With this table, `optimize` ends by putting error bars on the fitted controls and on the
    results. The table may be empty.
    """

    whole_up_to: CountOrZero = 50
    """The largest number of control values for which the Hessian is formed whole, at one Hessian
    product for each. With more values, only the patterns of the controls that the measurements can
    see are sought.
    """
    cutoff: Positive = 0.1
    """The share of the prior's information below which a pattern of the controls is left out, a
    pure number. No more patterns are sought once the measurements tell less than that about the
    next. Variances are then too large by at most about this share.
    """
    max_rank: Count = 300
    """The most Hessian products that are spent on finding the patterns that the measurements see.
    Each keeps two vectors of the controls' size.
    """
    samples: CountOrZero = 50
    """The number of random draws that give the error bands over time and the maps of the flow,
    where the Hessian is not formed whole. Each costs one linearised run. 50 give a deviation to 10
    %, and 0 leaves those bands and maps out.
    """
