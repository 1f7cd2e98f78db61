"""Measured values on their way from rank 0, which reads them, to the ranks that compare them."""

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from thermoflow.core.arrays import Array
from thermoflow.core.exchange import Route
from thermoflow.geometry.arrays import point_tree


@dataclass(frozen=True)
class RowShare:
    """Some rows of measured values, and the sites at which they were taken."""

    sites: Array
    site_numbers: NDArray[np.intp]
    frame_numbers: NDArray[np.intp]
    values: Array
    """Over (row, component), and NaN where invalid."""
    deviations: Array
    numbers: NDArray[np.intp]
    """Each row's place among all, in the order of the files."""


def deal(comm: MPI.Comm, whole: RowShare | None) -> RowShare:
    """This rank's share of the rows that rank 0 gives. Collective.

    Each rank gets neighbouring sites with all their rows. Taken rank after rank, the rows are in an
    order that depends neither on the mesh nor on the number of ranks, as a checkpoint needs.
    """
    shapes = comm.bcast(whole and (whole.sites.shape[1], whole.values.shape[1]))
    whole = _in_order(whole) if whole else _empty(*shapes)
    counts = np.bincount(whole.site_numbers, minlength=len(whole.sites))
    owners = (np.cumsum(counts) - counts) * comm.size // max(1, len(whole.values))
    of_sites, of_rows = Route(comm, owners), Route(comm, owners[whole.site_numbers])
    site_numbers = of_rows.send(whole.site_numbers)
    return RowShare(
        of_sites.send(whole.sites),
        site_numbers - (site_numbers[0] if len(site_numbers) else 0),
        of_rows.send(whole.frame_numbers),
        of_rows.send(whole.values),
        of_rows.send(whole.deviations),
        of_rows.send(whole.numbers),
    )


def _in_order(whole: RowShare) -> RowShare:
    """With the sites in the order of a k-d tree, and the rows by site."""
    order = point_tree(whole.sites).indices if len(whole.sites) > 1 else np.zeros(1, dtype=np.intp)
    site_numbers = np.argsort(order)[whole.site_numbers]
    rows = np.argsort(site_numbers, kind="stable")
    return RowShare(
        whole.sites[order],
        site_numbers[rows],
        whole.frame_numbers[rows],
        whole.values[rows],
        whole.deviations[rows],
        whole.numbers[rows],
    )


def _empty(dimension: int, components: int) -> RowShare:
    numbers, values = np.zeros(0, dtype=np.intp), np.zeros((0, components))
    return RowShare(np.zeros((0, dimension)), numbers, numbers, values, values, numbers)
