import pytensor
import pytest


@pytest.fixture
def no_compiler():
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield
