"""Chooses how a matrix of float weights is stored, from its values."""

import numpy as np

from tvm_tiny.schedules.kernel.sizes import saves_a_quarter

from .coded import codebooks, scaled_integers
from .small_floats import small_floats
from .sparse import sparse_forms
from .stored import Plain, Stored, narrowest


def store(values: np.ndarray, factors: tuple[np.ndarray, np.ndarray] | None = None) -> Stored:
    """The smallest exact form of float32 [rows, depth] if that saves a quarter, and otherwise float32.

    `factors` are integers and scales of the same shape, if the model gives the values as their product.
    """
    plain = Plain.of(values)
    if not np.isfinite(values).all():
        return plain
    forms: list[Stored] = [Plain.of(narrowest(values))]
    if factors and np.array_equal(factors[0].astype(np.float32) * factors[1], values):
        forms += scaled_integers(*factors)
    forms += [*codebooks(values), *sparse_forms(values), *small_floats(values)]
    smallest = min(forms, key=lambda form: form.nbytes)
    return smallest if saves_a_quarter(smallest.nbytes, plain.nbytes) else plain
