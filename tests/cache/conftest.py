import pytest

from vral_jax._cache import location


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The cache, turned on for one test."""
    monkeypatch.setattr(location, "_chosen", tmp_path / "cache")
    return tmp_path / "cache"
