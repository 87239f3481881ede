import functools

import pytest

import hpcrbto
from tests.results import designs


@pytest.fixture(scope="session")
def result(tmp_path_factory):
    """The result folder of a job in `designs`, by its name. Tests that change one take a copy."""

    @functools.cache
    def folder(name):
        path = tmp_path_factory.mktemp("résultat d'essai")
        hpcrbto.run(hpcrbto.load_job(getattr(designs, name)), path)
        return path

    return folder
