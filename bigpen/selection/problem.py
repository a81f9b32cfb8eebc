"""What cross-validation and stability selection need from a model."""

from dataclasses import dataclass
from typing import Protocol

from scipy import sparse

from bigpen.arrays import Array
from bigpen.solver.working_set import Certificate


@dataclass(frozen=True)
class FittedPath:
    """Fits along a grid of penalties. A path that ends early has fewer rows than the grid."""

    grid: Array
    coef: sparse.csr_array  # points × the flattened coef_, on the input's scale
    free_coef: Array  # points × whatever else the model needs to predict
    certificates: list[Certificate]

    @property
    def n_unconverged(self) -> int:
        return sum(not certificate.converged for certificate in self.certificates)


class Problem(Protocol):
    """A model bound to its data. It must pickle, and a store-backed design must stay on disk."""

    @property
    def strata(self) -> Array:
        """A label for each sample; folds and resamples keep each label's share."""
        ...

    @property
    def coef_shape(self) -> tuple[int, ...]: ...

    def grid(self) -> Array:
        """The penalties to try, strongest first: only the estimator's own if it has one."""
        ...

    def fit(self, grid: Array, counts: Array | None = None) -> FittedPath:
        """Fit with each sample taken `counts` times."""
        ...

    def held_out_loss(self, path: FittedPath, held_out: Array) -> Array:
        """The mean loss of each fit on the samples where the mask `held_out` holds."""
        ...
