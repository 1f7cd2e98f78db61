"""What a run records of one table of measurements, and whether its misfit agrees with the noise."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from scipy.special import chdtri

from thermoflow.core.arrays import Array
from thermoflow.core.doubts import Doubt
from thermoflow.core.exchange import Stretches
from thermoflow.elements.observations.measured.loss import Loss
from thermoflow.elements.observations.measured.misfit import Misfit, ObservationOperator
from thermoflow.elements.observations.measured.rows import RowShare
from thermoflow.elements.observations.measured.selection import Campaign
from thermoflow.store.extra_array import ExtraArray

# A misfit ratio is doubted if noise gives it less often than this, and it is outside this range.
CHANCE, HARMLESS = 1e-3, (0.5, 1.5)


@dataclass
class FitRecord:
    """An `Extra` whose array holds the predictions, and NaN where the model makes none."""

    table: str
    campaign: Campaign
    share: RowShare
    measured: Array
    deviations: Array
    operator: ObservationOperator
    loss: Loss
    term: Misfit
    comm: MPI.Comm

    def __post_init__(self) -> None:
        self.name = f"measurements.{self.table}"
        self.rows = Stretches(self.comm, len(self.measured))

    def blank(self) -> Array:
        usable = self.operator.sensor.usable[self.share.site_numbers]
        return np.where(usable[:, None], np.zeros(self.operator.shape), np.nan)

    def record(self, step: int, predicted: Array) -> None:
        if self.operator.sees(step):
            self.operator.add(step, predicted)
        if step == self.operator.steps[-1]:
            self.term.adopt(predicted.copy())

    def conclude(
        self, predicted: Array, fields: Path | None
    ) -> tuple[dict[str, Any], dict[str, ExtraArray]]:
        count = self.comm.allreduce(int(self.loss.valid.sum()))
        ratio = 2 * self.comm.allreduce(self.loss.value(predicted)) / max(count, 1)
        return {"values": count, "misfit_ratio": ratio}, self._arrays(predicted)

    def describe(self, entry: dict[str, Any]) -> str:
        outliers = ", with outliers at Huber's lower cost" if self.loss.is_robust else ""
        return (
            f"{self.table}: over {entry['values']:,} values, the mean of (misfit / noise)^2 is "
            f"{entry['misfit_ratio']:.3g}{outliers}; noise alone gives about 1."
        )

    def doubts(self, entry: dict[str, Any]) -> list[Doubt]:
        count, ratio = max(entry["values"], 1), entry["misfit_ratio"]
        lowest, highest = chdtri(count, [1 - CHANCE, CHANCE]) / count
        size = f"{self.name}: the misfit is {np.sqrt(ratio):.3g} times the stated noise"
        if ratio > max(highest, HARMLESS[1]):
            message = (
                f"{size}, so the model does not explain the values, and error bars are too narrow; "
                "check their units, signs and placing, refine the model, or raise `noise` or "
                "`model_error`"
            )
        elif ratio < min(lowest, HARMLESS[0]):
            message = (
                f"{size}, so either the noise is overstated and error bars are too wide, or the "
                "fit follows the noise; lower `noise`, or narrow the prior"
            )
        else:
            return []
        return [Doubt("misfit_disagrees", message)]

    def _arrays(self, predicted: Array) -> dict[str, ExtraArray]:
        stem, campaign, share = f"measured_{self.table}", self.campaign, self.share
        row, component, axis = (f"{stem}_{name}" for name in ("row", "component", "axis"))
        scores = np.where(self.loss.valid, self.loss.scores(predicted), np.nan)
        by_component = {
            "": (self.measured, "the measured values that were used; NaN where invalid"),
            "_fit": (predicted, "what the model gives for them"),
            "_noise": (self.deviations, "their standard deviations, with the model's error"),
            "_misfit": (scores, "model minus measurement, in standard deviations"),
        }
        arrays = {
            stem + suffix: self._in_file_order(values, (row, component), meaning)
            for suffix, (values, meaning) in by_component.items()
        }
        if campaign.times is not None:
            times = campaign.times[share.frame_numbers]
            arrays[f"{stem}_time"] = self._in_file_order(times, (row,), "when each was taken")
        if dimension := share.sites.shape[1]:
            sites = share.sites[share.site_numbers]
            arrays[f"{stem}_position"] = self._in_file_order(sites, (row, axis), "where each lies")
        if dimension > 1 and campaign.directions.shape[1] == dimension:
            meaning = "the direction of each component"
            arrays[f"{stem}_direction"] = ExtraArray(
                campaign.directions, (component, axis), meaning
            )
        return arrays

    def _in_file_order(self, rows: Array, dimensions: tuple[str, ...], meaning: str) -> ExtraArray:
        values = self.rows.place(rows, self.share.numbers)[self._used]
        return ExtraArray(values, dimensions, meaning, shared=True)

    @cached_property
    def _used(self) -> np.ndarray:
        return self.rows.place(np.asarray(self.loss.valid.any(axis=1)), self.share.numbers)
