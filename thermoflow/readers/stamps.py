"""Times that are given by the calendar and the clock, as a data logger writes them."""

import re
from contextlib import suppress
from datetime import UTC, datetime, timedelta

SINCE = " since "
_STAMP = re.compile(
    r'(?m)^[ \t]*"?(\d{4}-\d\d-\d\d[ T]\d\d:\d\d(?::\d\d(?:\.\d+)?)?(?:Z|[-+]\d\d:?\d\d)?)"?'
    r"(?=[,;\t ])"
)


def with_elapsed_seconds(text: str) -> tuple[str, str] | None:
    """The text with seconds in place of the stamps that begin its lines, and the unit of those.

    It is None if there are no such stamps, or if one of them is no date.
    """
    stamps = _STAMP.findall(text)
    moments = {stamp: moment for stamp in stamps if (moment := _moment(stamp))}
    if not stamps or len(moments) < len(set(stamps)):
        return None
    first = min(moments, key=moments.__getitem__)

    def seconds(found: re.Match[str]) -> str:
        """Without a decimal mark, which might differ from that of the other columns."""
        return f"{(moments[found[1]] - moments[first]) // timedelta(microseconds=1)}e-6"

    return _STAMP.sub(seconds, text), f"s{SINCE}{first}"


def lag(unit: str, first_unit: str) -> float:
    """The seconds by which one "s since DATE" starts later than another; 0 for other units."""
    own, first = (_moment(text.partition(SINCE)[2]) for text in (unit, first_unit))
    return (own - first).total_seconds() if own and first else 0.0


def _moment(stamp: str) -> datetime | None:
    with suppress(ValueError):
        moment = datetime.fromisoformat(stamp.strip())
        return moment if moment.tzinfo else moment.replace(tzinfo=UTC)
    return None
