import pytest

from tests.files.writers import WRITERS


@pytest.fixture
def save(tmp_path):
    def write(name, values=None, **arrays):
        path = tmp_path / name
        WRITERS[name.partition(".")[2].lower()](path, **(arrays or {"H": values}))
        return path

    return write
