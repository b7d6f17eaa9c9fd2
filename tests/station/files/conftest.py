import pytest

from station.files import load


@pytest.fixture
def saved(tmp_path):
    """Write text or bytes to a file whose name tells nothing, and return its path."""

    def save(content, name="capture.dat"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.fixture
def opened(saved):
    """Save text or bytes, and return the file as `load` opens it with these options."""
    return lambda content, **options: load(saved(content), **options)
