import pytest

from vral_jax._app.files import Options, read_returns


@pytest.fixture
def read_frames(save):
    def read_frames(*frames, **options):
        paths = [save(frame.to_csv(), f"{k}.csv") for k, frame in enumerate(frames)]
        return read_returns(paths, Options(**options))

    return read_frames


@pytest.fixture
def read(save):
    return lambda content, **options: read_returns([save(content)], Options(**options))
