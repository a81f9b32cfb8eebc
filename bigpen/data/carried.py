"""The covariates as a permutation carries them along with the traits.

A variant loses to the covariates whatever it shares with them by chance, and its test gains by that. If the
traits' residuals depend on a covariate, a rare variant's carriers can be alike in both at once. A null that
moved the traits alone would never show that, and would be too light in a small study. So a permuted test
also allows for the covariates where the permutation has put them (Smith's scheme in Winkler et al. 2014).
"""

import numpy as np

from bigpen.arrays import Array
from bigpen.data.cohort import Cohort
from bigpen.data.tiles import Tile, make_side

# With hardly more samples than covariates, these may explain a whole variant.
_SMALLEST_REMAINDER = 0.1


class CarriedCovariates:
    """Those of one permutation."""

    def __init__(self, cohort: Cohort, seed: int, replicate: int) -> None:
        effects = cohort.effects
        columns = effects.adjust(effects.basis[:, cohort.model.permutation(seed, replicate)])
        self._side = make_side(columns, effects, fine=False)
        # The permuted responses have unit length, which already allows for a variant's usual loss.
        self._usual_remainder = max(_SMALLEST_REMAINDER, 1 - (columns**2).sum() / cohort.degrees_of_freedom)

    def gains(self, tile: Tile, inverse_squares: Array) -> Array:
        """The factor on each permuted R², as effects × own variants. `inverse_squares` holds 1/‖column‖²."""
        products = np.empty((len(tile.effects), tile.n_own, len(self._side[0])), np.float32)
        tile.multiply(self._side, products)
        own = products[: len(inverse_squares)]
        shares = np.einsum("evc,evc->ev", own, own) * inverse_squares
        return (self._usual_remainder / np.maximum(_SMALLEST_REMAINDER, 1 - shares)).astype(np.float32)
