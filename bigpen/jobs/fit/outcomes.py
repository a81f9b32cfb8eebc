"""What a model explains: traits, two classes, or times to an event.

Each kind leaves out the samples that lack it when it is made, and is read once the samples are final.
"""

from typing import Any

import numpy as np
import pandas as pd

from bigpen.arrays import Array
from bigpen.data.cohort import design_columns
from bigpen.data.traits import CONSTANT, HAS_GAP, INCOMPLETE, IS_CONSTANT, check_traits
from bigpen.errors import require
from bigpen.jobs.fit.sheet import Sheet
from bigpen.notes import log, some, warn
from bigpen.readers.tables.covariates import warn_of_minus_nine
from bigpen.stats.effects import orthonormal_basis
from bigpen.stats.null_model import Residuals

_EVENT_WORDS = {"1": True, "true": True, "0": False, "false": False}


class Traits:
    """A sample with no trait at all is left out. So is a trait that then has a gap, or does not vary."""

    def __init__(self, sheet: Sheet, covariates: list[str]) -> None:
        self.sheet = sheet
        self.covariates = covariates
        inputs = sheet.inputs
        self.regions: dict[str, list[str]] = {}
        require(not (inputs.traits and inputs.regions), "Give --traits or --regions, not both.")
        if inputs.regions:
            self.names, values = self._of_regions()
        elif inputs.traits:
            self.names = list(inputs.traits)
            values = np.array([*map(sheet.numbers, inputs.traits)])
        else:
            self.names, values = self._of_table(covariates)
        self._values = pd.DataFrame(
            np.where(np.isinf(values), np.nan, values).T, sheet.ids.tolist(), self.names
        )
        sheet.drop({"no value of the outcome": self._values.isna().all(axis=1).to_numpy()})

    def _of_table(self, covariates: list[str]) -> tuple[list[str], Array]:
        sheet = self.sheet
        path = self.sheet.inputs.outcomes
        require(path, "Give the outcome: a table with --outcomes, or names with --traits.")
        require(
            path != sheet.inputs.predictors,
            f"{path} holds the predictors too, so name its outcome columns with --traits.",
        )
        assert path is not None
        table = sheet.tables[path]
        columns = sheet.spare_columns(path, [*covariates, *sheet.inputs.roles])
        require(columns, f"{path} has no column left for an outcome. Name one with --traits.")
        values = table.numbers(columns)
        warn_of_minus_nine(path, int((values == -9).sum()))
        return [table.columns[column] for column in columns], values[sheet.rows[path]].T

    def _of_regions(self) -> tuple[list[str], Array]:
        study = self.sheet.study
        assert study is not None
        known = study.read("region_id").tolist()
        ids = study.read("trait_id")
        members = []
        for name in self.sheet.inputs.regions:
            require(name in known, f"--regions: the study has no region {name!r}. It has {some(known, 12)}.")
            members.append(study.region_traits[known.index(name)])
            self.regions[name] = ids[members[-1]].tolist()
        indices = np.unique(np.concatenate(members))
        return ids[indices].tolist(), self.sheet.study_traits(indices)

    def _less_covariates(self, centred: Residuals) -> Residuals:
        columns = {name: self.sheet.column(name) for name in self.covariates}
        basis = orthonormal_basis(design_columns(columns, len(self.sheet)))
        return Residuals(centred.values - centred.values @ basis.T @ basis)

    def read(self) -> Any:
        table = self._values.loc[self.sheet.ids.tolist()]
        checked = check_traits(table.to_numpy().T.copy(), 0, self._less_covariates)
        incomplete = checked.about["status"] == INCOMPLETE
        worst = pd.Series(checked.n_missing, table.index).nlargest(4)
        advice = ""
        if worst.any():
            advice = (
                f" Leave out samples such as {some(worst.index[worst > 0])} with --remove, or fill the gaps."
            )
        require(checked.is_usable.any(), f"Every trait has a missing value or is {IS_CONSTANT}.{advice}")
        if incomplete.any():
            warn(f"{incomplete.sum()} of {len(incomplete)} traits were left out for missing values.{advice}")
        self.sheet.exclude("trait", table.columns[incomplete], HAS_GAP)
        self.sheet.exclude("trait", table.columns[checked.about["status"] == CONSTANT], IS_CONSTANT)
        table = table.loc[:, checked.is_usable]
        self.names = list(table.columns)
        return table


class Trait(Traits):
    """Exactly one."""

    def __init__(self, sheet: Sheet, covariates: list[str]) -> None:
        super().__init__(sheet, covariates)
        require(
            len(self.names) == 1,
            f"This model takes one trait, and was given {some(self.names)}. Choose one with --traits.",
        )

    def read(self) -> Any:
        return super().read().iloc[:, 0]


class Classes:
    def __init__(self, sheet: Sheet, _covariates: list[str]) -> None:
        self.sheet = sheet
        self.names = list(sheet.inputs.traits)
        require(len(self.names) == 1, "Name the one column that holds the two classes with --traits.")
        sheet.drop_incomplete(self.names[0], factor=True)

    def read(self) -> Any:
        return self.sheet.column(self.names[0], factor=True)


def _as_code(text: str) -> str:
    """The same text for 1, 1.0 and 1,0, and for TRUE and True."""
    try:
        return f"{float(text.replace(',', '.')):g}"
    except ValueError:
        return text.casefold()


class Survival:
    def __init__(self, sheet: Sheet, _covariates: list[str]) -> None:
        self.sheet = sheet
        self.names = [str(sheet.inputs.time), str(sheet.inputs.event)]
        sheet.drop_incomplete(self.names[0])
        sheet.drop_incomplete(self.names[1], factor=True)
        if sheet.inputs.start:
            sheet.drop_incomplete(sheet.inputs.start)

    def read(self) -> Any:
        time_name, event_name = self.names
        wanted = self.sheet.inputs.event_code
        time = self.sheet.numbers(time_name)
        given = self.sheet.column(event_name, factor=True)
        require(
            time.min() >= 0,
            f"The column {time_name} is negative for {some(self.sheet.ids[time < 0])}. Times start at 0.",
        )
        codes = list(map(_as_code, given))
        shown = some(sorted(set(given)), 6)
        if wanted is None:
            require(
                _EVENT_WORDS.keys() >= set(codes),
                f"The column {event_name} holds {shown}, not 0 and 1. Name the event with --event-code.",
            )
            event = np.array([_EVENT_WORDS[code] for code in codes])
        else:
            events = {_as_code(code.strip()) for code in wanted.split(",")}
            require(
                events <= set(codes), f"--event-code is {wanted}, and the column {event_name} holds {shown}."
            )
            event = np.array([code in events for code in codes])
            log.info("Counted as censored: %s.", some(sorted(set(given[~event])), 10) or "none")
        self.sheet.counts["events"] = int(event.sum())
        outcome = pd.DataFrame({"time": time, "event": event}, index=self.sheet.ids.tolist())
        if start_name := self.sheet.inputs.start:
            start = self.sheet.numbers(start_name)
            outcome["start"] = start
            is_wrong = (start != 0) & ((start < 0) | (start >= time))
            require(
                not is_wrong.any(),
                f"--start {start_name} must lie from 0 to before {time_name}, and does not for "
                f"{some(self.sheet.ids[is_wrong])}.",
            )
        return outcome
