from types import SimpleNamespace

import pytest

from ccmtui._cli import execute


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Run a command line in this process, from an empty directory."""
    monkeypatch.chdir(tmp_path)

    def call(*arguments, status=0):
        found = execute([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        assert found == status, err
        return SimpleNamespace(out=out, err=err)

    return call
