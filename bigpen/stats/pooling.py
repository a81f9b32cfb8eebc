"""Estimates from summary statistics: at one site, and pooled over sites by inverse variance."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc, log_ndtr

from bigpen.arrays import Array
from bigpen.stats.effects import inverse_root
from bigpen.stats.estimates import invert_grams, two_sided_p
from bigpen.stats.tails import UNDERFLOW, minus_log_p


def estimators(grams: Array) -> Array:
    """What turns a variant's products with a trait into its effects; zero for one that is not determined.

    Both are variants × effects × effects, and `grams` is of the adjusted effects. The main effect is fitted
    alone, and an interaction beside all other effects. The diagonal is each one's variance per unit of noise.
    """
    matrices = invert_grams(grams)
    matrices[:, 0] = 0
    matrices[:, :1, :1] = invert_grams(grams[:, :1, :1])
    return matrices


def precisions(grams: Array) -> Array:
    """1 / the standard error of each effect per unit of noise, as effects × variants; 0 if it has none."""
    return inverse_root(np.einsum("vee->ev", estimators(grams)))


def mix_effects(matrices: Array, values: Array) -> Array:
    """Each variant's matrix (variants × effects × effects) times its `values` (effects × variants × any)."""
    matrices = matrices.astype(values.dtype)
    mixed = values[0] * matrices[:, :, 0].T[:, :, None]
    for effect in range(1, len(values)):
        mixed += values[effect] * matrices[:, :, effect].T[:, :, None]
    return mixed


def products_behind(beta: Array, grams: Array) -> Array:
    """The products (effects × variants × traits) that gave these effects. NaN counts as zero."""
    joint = np.where(np.isnan(beta), 0, beta)
    if len(joint) > 1:
        overlap = np.einsum("ve,evt->vt", grams[:, 0, 1:], joint[1:])
        joint[0] -= overlap * invert_grams(grams[:, :1, :1])[:, 0]
    return mix_effects(grams, joint)


def least_squares(
    products: Array, grams: Array, squares: Array, freedom: int, effect: int
) -> tuple[Array, Array]:
    """One effect's beta and standard error (variants × traits), as a fit on the samples gives them.

    `squares` is each adjusted trait's sum of squares, on `freedom` degrees of freedom.
    """
    n_terms = len(products) if effect else 1
    products = products[:n_terms]
    inverse = invert_grams(grams[:, :n_terms, :n_terms]).astype(products.dtype)
    beta = mix_effects(inverse, products)
    noise = np.maximum(squares - (beta * products).sum(axis=0), 0) / (freedom - n_terms)
    se = np.sqrt(inverse[:, effect, effect, None] * noise)
    is_known = se > 0
    return np.where(is_known, beta[effect], np.nan), np.where(is_known, se, np.nan)


def t_minus_log_p(t: Array, freedom: int) -> Array:
    """−ln of the two-sided p-value of t, also where that is too small for a float."""
    p = two_sided_p(t**2, freedom)
    logs = -np.log(np.maximum(p, UNDERFLOW))
    far = p < UNDERFLOW
    logs[far] = minus_log_p(t[far] ** 2 / (t[far] ** 2 + freedom), 1, 1, freedom + 1)
    return logs


@dataclass(frozen=True)
class Pooled:
    """Fixed-effect estimates, NaN where no site has one."""

    beta: Array
    se: Array
    n_sites: Array
    q: Array  # Cochran's (1954) measure of how far the sites disagree

    @classmethod
    def of(cls, beta: Array, se: Array) -> "Pooled":
        """From the sites' estimates, along the first axis. NaN marks a site without one."""
        is_known = np.isfinite(beta) & (se > 0)
        weights = np.divide(1, se**2, out=np.zeros_like(se), where=is_known)
        beta = np.where(is_known, beta, 0)
        total = np.where(is_known.any(axis=0), weights.sum(axis=0), np.nan)
        mean = (weights * beta).sum(axis=0) / total
        return cls(mean, 1 / np.sqrt(total), is_known.sum(axis=0), (weights * (beta - mean) ** 2).sum(axis=0))

    def minus_log_p(self) -> Array:
        """Two-sided, from the normal distribution."""
        return -np.log(2) - log_ndtr(-np.abs(self.beta / self.se))

    def heterogeneity_p(self) -> Array:
        """The chance of so large a `q` if all sites have the same effect; NaN with one site."""
        return np.where(self.n_sites > 1, chdtrc(np.maximum(self.n_sites - 1, 1), self.q), np.nan)

    def i_squared(self) -> Array:
        """The share of the sites' scatter that chance does not explain (Higgins and Thompson 2002)."""
        excess = np.maximum(self.q - (self.n_sites - 1), 0)
        return np.where(self.n_sites > 1, excess / np.maximum(self.q, 1), np.nan)
