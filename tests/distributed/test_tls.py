"""A cluster on the loopback interface, with certificates made here."""

import shutil
import subprocess

import dask
import pytest

from ccmengine.core.errors import InputError, ResourceError
from tests.distributed.support import PATIENCE, Farm, assert_same, solved, warnings_in

pytestmark = pytest.mark.skipif(not shutil.which("openssl"), reason="needs openssl to make certificates")


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    """Two certificates that each vouch only for themselves, made as docs/cluster.md says."""
    directory = tmp_path_factory.mktemp("keys")
    for name in ("ours", "other"):
        options = f"-x509 -newkey rsa:2048 -nodes -days 2 -subj /CN={name} -keyout {name}.key -out {name}.pem"
        subprocess.run(["openssl", "req", *options.split()], cwd=directory, check=True, capture_output=True)
    return directory


def settings(keys, authority="ours.pem", certificate="ours.pem", key="ours.key"):
    files = {"ca-file": authority, "client.cert": certificate, "client.key": key}
    return dask.config.set({f"distributed.comm.tls.{k}": str(keys / v) for k, v in files.items() if v})


@pytest.fixture(scope="module")
def secure(keys):
    files = (
        "--tls-ca-file",
        keys / "ours.pem",
        "--tls-cert",
        keys / "ours.pem",
        "--tls-key",
        keys / "ours.key",
    )
    with settings(keys):
        farm = Farm(keys, "--protocol", "tls", *files)
    yield farm
    farm.close()


@pytest.mark.slow
def test_a_solve_goes_through_a_tree_of_tls_connections(secure, keys, job, local):
    secure.add("a", "b", "c")
    with settings(keys):
        journal = solved(job, secure.address)
    assert_same(journal.points, local)
    assert secure.address.startswith("tls://") and not warnings_in(journal)


@pytest.mark.parametrize(
    ("files", "kind", "cause"),
    [
        ((None, None, None), InputError, "CA_FILE is not set"),
        (("ours.pem", None, None), InputError, "CLIENT__CERT is not set"),
        (("ours.pem", "typo.pem"), InputError, "cannot read .*typo.pem"),
        (("ours.pem", "ours.pem", "other.key"), InputError, "key values mismatch"),
        (("other.pem",), ResourceError, "its certificate is not trusted here"),
        (("ours.pem", "other.pem", "other.key"), ResourceError, "refused this client's certificate"),
    ],
)
def test_a_wrong_certificate_is_named(secure, keys, job, files, kind, cause):
    with (
        settings(keys, *files),
        dask.config.set({PATIENCE: "1s"}),
        pytest.raises(kind, match=f"^TLS .*{cause}"),
    ):
        solved(job, secure.address)


def test_the_wrong_protocol_is_named(secure, shared_farm, keys, job):
    plain, encrypted = secure.address.replace("tls", "tcp"), shared_farm.address.replace("tcp", "tls")
    with dask.config.set({PATIENCE: "1s"}):
        with pytest.raises(ResourceError, match=f"^TLS is required by the scheduler .* use {secure.address}"):
            solved(job, plain)
        with settings(keys), pytest.raises(ResourceError, match=r"^TLS .* does not use TLS"):
            solved(job, encrypted)
    required = dask.config.set({"distributed.comm.require-encryption": True})
    with required, pytest.raises(InputError, match=r"^TLS is required by Dask's settings"):
        solved(job, shared_farm.address)
