"""The planted effects behind the power and tuning benchmarks: one cell of the grid in each region."""

from itertools import product

import numpy as np

from benchmarks.studies import make_template, simulated_genotypes

N_SAMPLES, N_VARIANTS, REGION_VOXELS = 400, 4000, 3300
# Causal variants, whether the effect is focal, and whether it acts in one diagnostic group only.
CELLS = list(product((1, 4, 15), (False, True), (False, True)))


def share(n_causal, focal, interacts):
    """Of the variance along the effect's spatial pattern; set so that the best method has mid-range power."""
    return round((0.04 if focal else 0.08) * (1.3 if n_causal > 1 else 1) * (1.35 if interacts else 1), 3)


def grid_template(folder):
    return make_template(
        folder / "grid", simulated_genotypes(N_SAMPLES, N_VARIANTS), len(CELLS), REGION_VOXELS
    )


def plant_grid(template, random):
    """Each cell's planted effect, in a random region and a gene of its own."""
    planted, taken = [], np.empty(0, int)
    for region, (n_causal, focal, interacts) in zip(random.permutation(len(CELLS)), CELLS, strict=True):
        level = random.choice(["AD", "MCI"]) if interacts else None
        size = share(n_causal, focal, interacts)
        planted.append(template.plant(region, n_causal, focal, level, size, random, taken))
        taken = np.r_[taken, planted[-1].variants]
    return planted


def strongest_near(template, planted, loci, values):
    """For each planted effect, the largest of `values` among all loci of its region and place."""
    first, last, region = (loci[name].to_numpy() for name in ("first", "last", "region"))
    near = [template.is_near(item.variants, first, last) & (region == item.region) for item in planted]
    return np.array([np.max(values, where=mask, initial=-np.inf) for mask in near])
