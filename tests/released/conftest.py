import pytest

from tests.released.values import RELEASES


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name)
def release(request):
    """The folder of what one release stored and offered."""
    return request.param
