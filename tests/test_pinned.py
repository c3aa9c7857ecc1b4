import json

import numpy as np
import pytest

from tests.pinned import CASES, FILE, numbers

PINNED = json.loads(FILE.read_text(encoding="utf-8"))


@pytest.mark.parametrize("name", CASES)
def test_a_seeded_fit_keeps_its_numbers(name):
    # Rounding, which differs between processors, can flip an eigenvector in a spline's draw. That
    # draws it afresh, and one of the 120 draws moves their mean by a few 120ths of their SD.
    slack = 4 / 120 * PINNED[name][1] if name.startswith("bayes-spline") else 1e-8
    np.testing.assert_allclose(numbers(name), PINNED[name], rtol=1e-5, atol=slack)
