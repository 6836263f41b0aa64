import pytest
import scipy.linalg  # noqa: F401  Its own BLAS must be loaded to be limited.
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

from tests.support import RING_FILE

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def one_blas_thread():
    with threadpool_limits(1):
        yield


@pytest.fixture
def here(tmp_path, monkeypatch):
    """An empty working folder, but for the array file ring.toml."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "ring.toml").write_text(RING_FILE)
    return tmp_path
