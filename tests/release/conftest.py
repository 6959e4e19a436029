import pytest

from .released import RELEASES


@pytest.fixture(params=RELEASES, ids=str)
def release(request):
    return request.param
