import matplotlib
import matplotlib.pyplot as plt
import pytest

import ivsensitivity as ivs

matplotlib.use("Agg")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="session")
def census():
    return ivs.datasets.load_family_size()


@pytest.fixture(scope="session")
def pensions():
    return ivs.datasets.load_401k()


@pytest.fixture(scope="session")
def college():
    return ivs.datasets.load_college()
