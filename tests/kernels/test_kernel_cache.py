"""Whatever has become of the cache of compiled kernels, they still run."""

import os
import subprocess
import sys

import pytest

PROGRAM = """
import os, resource, signal
if os.environ.get("DISK_IS_FULL"):
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (64, 64))
from ccmengine.kernels.compiling import cache_directory, kernel

@kernel
def triple(x):
    return 3 * x

print(triple(14), "cached" if triple.stats.cache_hits else "compiled", cache_directory())
"""


@pytest.fixture
def run(tmp_path):
    """Runs one small kernel in a new process, whose home and temporary directory are under tmp_path."""
    (tmp_path / "program.py").write_text(PROGRAM)
    (tmp_path / "tmp").mkdir()
    places = {"NUMBA_CACHE_DIR": "chosen", "XDG_CACHE_HOME": "home", "TMPDIR": "tmp"}
    environment = os.environ | {name: str(tmp_path / place) for name, place in places.items()}

    def run(**more):
        command = [sys.executable, "-B", tmp_path / "program.py"]
        done = subprocess.run(command, env=environment | more, capture_output=True, text=True, timeout=300)
        assert (done.returncode, done.stderr) == (0, "")
        answer, origin, directory = done.stdout.strip().split(maxsplit=2)
        assert answer == "42"
        return origin, directory

    return run


def test_a_damaged_cache_is_compiled_again_and_then_used(run, tmp_path):
    assert run()[0] == "compiled"
    damages = [("*.nbc", lambda data: data[: len(data) // 2]), ("*.nbi", lambda data: b"garbage" * 20)]
    for pattern, damage in damages:
        (path,) = (tmp_path / "chosen").rglob(pattern)
        path.write_bytes(damage(path.read_bytes()))
        assert run()[0] == "compiled"
    assert run()[0] == "cached"


@pytest.mark.slow
@pytest.mark.parametrize("pattern", ["*.nbc", "*.nbi"])
@pytest.mark.parametrize(
    "damage",
    [
        pytest.param(lambda data: b"", id="empty"),
        pytest.param(lambda data: data[:-10], id="truncated"),
        pytest.param(lambda data: data[:200] + bytes(len(data[200:-200])) + data[200:][-200:], id="zeroed"),
    ],
)
def test_no_damage_to_the_cache_is_fatal(run, tmp_path, pattern, damage):
    run()
    (path,) = (tmp_path / "chosen").rglob(pattern)
    path.write_bytes(damage(path.read_bytes()))
    assert run()[0] == "compiled"


def test_an_unusable_directory_gives_way_to_the_next_and_then_to_none(run, tmp_path):
    (tmp_path / "chosen").touch()  # a file in the way stops even root
    assert run()[1].startswith(str(tmp_path / "home"))
    (tmp_path / "tmp" / f"ccmtui-{os.getuid()}").touch()
    assert run(XDG_CACHE_HOME=str(tmp_path / "chosen")) == ("compiled", "None")


def test_a_full_disk_does_not_matter(run):
    assert run(DISK_IS_FULL="1")[0] == "compiled"
