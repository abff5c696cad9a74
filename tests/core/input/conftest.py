import pytest

from tests.references.subjects import CROSS_SECTIONS, MODELS, Subject, make_data, quick_first


@pytest.fixture
def data():
    return make_data()


@pytest.fixture(params=quick_first(MODELS))
def model(request):
    return Subject(request.param)


@pytest.fixture(params=quick_first(CROSS_SECTIONS))
def table_model(request):
    return Subject(request.param)
