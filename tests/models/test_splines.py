import numpy as np
import pytest
from sklearn.preprocessing import SplineTransformer

from bigpen import InputError
from bigpen.models.splines import SplineBasis


def cox_de_boor(x, knots, index, degree):
    if degree == 0:
        return ((knots[index] <= x) & (x < knots[index + 1])).astype(float)
    total = np.zeros_like(x)
    if knots[index + degree] > knots[index]:
        rise = (x - knots[index]) / (knots[index + degree] - knots[index])
        total += rise * cox_de_boor(x, knots, index, degree - 1)
    if knots[index + degree + 1] > knots[index + 1]:
        fall = (knots[index + degree + 1] - x) / (knots[index + degree + 1] - knots[index + 1])
        total += fall * cox_de_boor(x, knots, index + 1, degree - 1)
    return total


@pytest.mark.parametrize(("n_basis", "degree"), [(5, 3), (5, 5), (4, 1), (7, 2)])
def test_matches_the_recursion_in_every_column(n_basis, degree):
    values = np.random.default_rng(0).gamma(2, size=(300, 40)) * np.arange(1, 301)[:, None]
    basis = SplineBasis.fit(values, n_basis, degree).transform(values)
    for column in (0, 127, 128, 299):
        x = values[column]
        knots = np.pad(np.quantile(x, np.linspace(0, 1, n_basis - degree + 2)), degree, mode="edge")
        inside = np.minimum(x, np.nextafter(x.max(), 0))
        expected = np.array([cox_de_boor(inside, knots, k, degree) for k in range(1, n_basis + 1)])
        np.testing.assert_allclose(basis[column], expected - expected.mean(axis=1)[:, None], atol=1e-10)


def test_new_values_use_the_training_basis_and_are_flat_outside_its_range():
    values = np.random.default_rng(1).uniform(size=(3, 50))
    basis = SplineBasis.fit(values, 5, 3)
    new = np.linspace(-1, 2, 60)
    ours = basis.transform(new[None], np.array([2]))[0].T
    theirs = SplineTransformer(4, 3, knots="quantile").fit(values[2, :, None]).transform(new[:, None])
    np.testing.assert_allclose(theirs @ np.linalg.lstsq(theirs, ours)[0], ours, atol=1e-9)


def test_constant_and_discrete_columns():
    values = np.array([[4.0] * 8, [0, 0, 0, 0, 0, 0, 1, 2], [0, 1, 1, 1, 1, 1, 1, 1]])
    basis = SplineBasis.fit(values).transform(values)
    assert [np.linalg.matrix_rank(block, tol=1e-9) for block in basis] == [0, 2, 1]


def test_too_few_functions():
    with pytest.raises(InputError, match="at least as many basis functions"):
        SplineBasis.fit(np.ones((1, 5)), 2, 3)
