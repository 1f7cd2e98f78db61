"""The errors that thermoflow explains to users, and the exit status of each.

They are raised on every rank or on none, so that all ranks can leave together.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from typing import Self

# How each begins on the screen and in logs, where `submit` and sweeps look for it.
ERROR = "error: "


class ThermoflowError(Exception):
    """The base of thermoflow's errors: a failure whose message is all that a user needs."""

    exit_status = 1

    def within(self, place: object) -> Self:
        """The same error, with a file or a key before each of its messages."""
        return type(self)(*(f"{place}: {message}" for message in self.args))


class InputError(ThermoflowError):
    """One or more mistakes in a case, in a file that it names, or in the arguments."""

    exit_status = 2

    def __str__(self) -> str:
        return "\n".join(self.args)


class CaseError(InputError):
    """Mistakes of the form "key: problem", to which the command line adds the file's name."""


class SolveError(ThermoflowError):
    """A solver failed to converge, or the solution is no longer finite."""


@contextmanager
def naming(case: object) -> Iterator[None]:
    """Put the name of a case's file before its mistakes."""
    try:
        yield
    except CaseError as error:
        raise error.within(case) from None


def suggest(name: str, known: Iterable[str]) -> str:
    """The cure for an unknown name: the nearest known one, or else all of them."""
    known = list(known)
    if match := nearest(name, known):
        return f"did you mean '{match}'?"
    return f"choose from {', '.join(known)}" if known else "none is defined"


def nearest(name: str, known: Iterable[str]) -> str | None:
    by_lower_case = {candidate.lower(): candidate for candidate in known}
    matches = get_close_matches(name.lower(), by_lower_case, n=1, cutoff=0.7)
    return by_lower_case[matches[0]] if matches else None
