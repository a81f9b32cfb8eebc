import numpy as np
import pytest

from bigpen.selection.cross_validation import CrossValidation


def validation(last_losses):
    """A path whose least loss is 1, two points before these."""
    return CrossValidation(np.array([[2, 1, 1.001, loss] for loss in last_losses]), 0)


@pytest.mark.parametrize(
    ("last_losses", "has_turned"),
    [
        ([1.5, 1.6, 1.4, 1.5, 1.5], True),
        # One fold explodes, so the mean is a single standard error above the least.
        ([1.1, 1.1, 1.1, 1.1, 1000], True),
        ([0.9, 1.1, 1.1, 1.1, 1000], False),
        ([1.1, 1.1, 1000], False),
        ([0.9, 0.9, 0.9, 0.9, np.inf], True),
    ],
    ids=["clear rise", "five folds rise", "one fold falls", "too few folds to agree", "a path ended"],
)
def test_a_path_stops_at_a_clear_or_unanimous_rise(last_losses, has_turned):
    assert validation(last_losses).has_turned(patience=2) == has_turned


def test_a_path_goes_on_until_its_patience_is_spent():
    assert not validation([1.5, 1.6, 1.4, 1.5, 1.5]).has_turned(patience=3)
