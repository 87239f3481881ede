import textwrap

import pytest

from hpcrbto.geometry.read import read_mesh


@pytest.fixture
def read_text(tmp_path):
    """Writes a file of that name and reads it as a mesh."""

    def read(name, text):
        path = tmp_path / name
        path.write_text(textwrap.dedent(text).lstrip("\n"))
        return read_mesh(path)

    return read
