"""The search for the next pair of hinge functions in MARS (Friedman 1991, §3.9)."""

import numpy as np

from bigpen.arrays import Array
from bigpen.kernels.jit import kernel

# A candidate with less than this share of its squared norm outside the basis adds nothing.
NEW_SHARE = 1e-8


@kernel
def best_hinge(
    values: Array,
    order: Array,
    allowed: Array,
    parent: Array,
    basis: Array,
    residual: Array,
    min_span: int,
    end_span: int,
) -> tuple[float, int, int]:
    """The greatest fall in the residual sum of squares from adding parent·x and parent·(x − knot)₊.

    `values` is variables × samples, and `order` sorts each variable from the top down. `basis` is
    samples × terms, orthonormal and orthogonal to `residual`. Returns the fall, the variable, and the sample
    whose value is the knot, or −1 if parent·x alone does best.
    """
    n_terms, n_support = basis.shape[1], np.count_nonzero(parent)
    linear, plain, sloped = np.empty(n_terms), np.empty(n_terms), np.empty(n_terms)
    # Centre the grid of knots between the two ends.
    first_knot = end_span + (n_support - 2 * end_span - 1) % min_span // 2
    best, best_variable, best_sample = 0.0, -1, -1
    for variable in allowed:
        linear_squares = linear_pull = 0.0
        for term in range(n_terms):
            linear[term] = plain[term] = sloped[term] = 0.0
        for i in range(len(parent)):
            if parent[i] != 0:
                product = parent[i] * values[variable, i]
                linear_squares += product**2
                linear_pull += product * residual[i]
                for term in range(n_terms):
                    linear[term] += product * basis[i, term]
        outside = linear_squares
        for term in range(n_terms):
            outside -= linear[term] ** 2
        inverse = 1 / outside if outside > NEW_SHARE * linear_squares else 0.0
        linear_fall = linear_pull**2 * inverse
        if linear_fall > best:
            best, best_variable, best_sample = linear_fall, variable, -1

        # Running sums over the samples above the knot give each hinge's products in turn.
        power0 = power1 = power2 = pull0 = pull1 = 0.0
        seen, next_knot = 0, first_knot
        for i in order[variable]:
            if parent[i] == 0:
                continue
            if seen >= n_support - end_span:
                break
            x, weight = values[variable, i], parent[i]
            if seen == next_knot:
                next_knot += min_span
                squares = power2 - 2 * x * power1 + x * x * power0
                outside, shared = squares, power2 - x * power1
                for term in range(n_terms):
                    along = sloped[term] - x * plain[term]
                    outside -= along**2
                    shared -= along * linear[term]
                outside -= shared**2 * inverse
                if outside > NEW_SHARE * max(squares, power2):
                    fall = linear_fall + (pull1 - x * pull0 - shared * linear_pull * inverse) ** 2 / outside
                    if fall > best:
                        best, best_variable, best_sample = fall, variable, i
            seen += 1
            power0 += weight**2
            power1 += weight**2 * x
            power2 += (weight * x) ** 2
            pull0 += weight * residual[i]
            pull1 += weight * x * residual[i]
            for term in range(n_terms):
                plain[term] += weight * basis[i, term]
                sloped[term] += weight * x * basis[i, term]
    return best, best_variable, best_sample
