"""The methods that a fit and a posterior share. Each works from an `Ensemble` of values of the parameters."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, ClassVar

from circjax.data.reports import Report
from circjax.data.sample import Sample
from circjax.inference.answers import prediction, single_rows, slopes
from circjax.inference.answers.arithmetic import Quantity
from circjax.inference.answers.quantities import Quantities
from circjax.inference.answers.random_effects import effects_table

if TYPE_CHECKING:
    import pandas as pd


class Answers(Quantities):
    data: Sample
    _SHOWN: ClassVar[tuple[str, ...]] = ()
    """What users are offered of the plain value that a fit or a posterior also is. The rest serves the package."""

    def __dir__(self) -> list[str]:
        return public_names(type(self))

    def summary(self, level: float = 0.95) -> Report:
        raise NotImplementedError

    def predict(self, covariates: Any = None, level: float = 0.95) -> pd.DataFrame:
        """The distribution's parameters for each row of new covariates, or of the data.

        Each has a column, with `_low` and `_high` for its interval: a fit's by the delta method, a posterior's from its
        draws. `low` and `high` are the central arc that holds `level` of new directions: at a fit's estimates, or under
        the posterior predictive distribution. A row that lacks a covariate is NaN. A new group, or none, gets no
        random effect and a wider arc. For a new group the parameters' intervals also allow for its unknown effect.
        """
        return prediction.predict(self.ensemble, self.data, covariates, level)

    def slope(self, name: str, covariates: Any = None, level: float = 0.95) -> Quantity:
        """The change of direction for each unit of a covariate, in the data's unit, and for dates each day.

        It is averaged over the rows of the data, in groups at large; or with `covariates`, given for each of their
        rows. Those may leave out this covariate and others, which are then averaged over.
        """
        return slopes.slope(self, name, covariates, level)

    def locate(self, data: Sample | None = None, level: float = 0.8) -> pd.DataFrame:
        """For each row of new data, or of the fit's own: where in its arc the value lay, in the data's unit.

        The columns are the `mode`, the `median`, and the central arc from `low` to `high` that holds `level`. They
        allow for the row's covariates, window and effort. An arc of a turn or more is cut where the value was least
        likely. An exact row has its own value in all four, and a calm or dropped one NaN.
        """
        return single_rows.locate(self.ensemble, self.data if data is None else data, level)

    def log_score(self, data: Sample) -> float:
        """The mean log-likelihood of new rows, by weight. Densities are per radian, and higher is better.

        A fit is taken at its estimate, and a posterior averaged over its draws. Each row is averaged over what is
        unknown of its random effects, which for a new group is all of them.
        """
        return single_rows.log_score(self.ensemble, data)

    def random_effects(self, level: float = 0.95, *, by: str | None = None) -> pd.DataFrame:
        """Each group's predicted effect, with its standard error and a normal interval.

        It is a rotation, or on the link's scale. A posterior gives the effect's mean and standard deviation.

        Args:
            by: One of several groupings. Without it, theirs are stacked under the index levels `by` and `group`.
        """
        return effects_table(self.ensemble, level, by)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def public_names(kind: type[Answers]) -> list[str]:
    """The members that the manual shows."""
    own = {name for base in kind.__mro__ if issubclass(base, Quantities) for name in vars(base)} - {"ensemble"}
    return sorted(name for name in own.union(kind._SHOWN) if not name.startswith("_"))  # noqa: SLF001
