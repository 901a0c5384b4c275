import pytest

from tests.distributed.support import Farm, job_of, solved


@pytest.fixture(scope="session")
def shared_farm(tmp_path_factory):
    farm = Farm(tmp_path_factory.mktemp("farm"))
    yield farm
    farm.close()


@pytest.fixture
def farm(shared_farm):
    """Workers "a" and "b", whatever an earlier test did to them."""
    shared_farm.keep_only("a", "b")
    return shared_farm


@pytest.fixture(scope="session")
def job():
    return job_of("square", orders="6")


@pytest.fixture(scope="session")
def local(job):
    return solved(job).points
