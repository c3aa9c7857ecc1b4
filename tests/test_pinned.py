import json

import numpy as np
import pytest

from tests.pinned import CASES, FILE, numbers

PINNED = json.loads(FILE.read_text(encoding="utf-8"))


@pytest.mark.parametrize("name", CASES)
def test_a_seeded_fit_keeps_its_numbers(name):
    np.testing.assert_allclose(numbers(name), PINNED[name], rtol=1e-5, atol=1e-8)
