"""The command line mends and bounds the compiled code that it keeps."""

import os
import subprocess
import sys

import pytest

from seasonal_jax.numerics import disk_cache, xla

SWEEP = ["sweep", "plain_sir", "--of", "R0", "--vary", "beta=0.2,0.3", "--json"]


def run(home, **settings):
    inherited = {name: x for name, x in os.environ.items() if not name.startswith("JAX_")}
    environment = inherited | {"XDG_CACHE_HOME": str(home)} | settings
    command = [sys.executable, "-c", "from seasonal_jax.cli.app import main; main()", *SWEEP]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
    assert not done.stderr
    return done.stdout


def truncated(content):
    return content[: len(content) // 2]


def overwritten(content):
    return bytes(8) + content[8:]


# With the tuning the package stores this sweep's program itself, and without it JAX does.
@pytest.mark.parametrize(("tuning", "pattern"), [("off", "*-cache"), ("on", "programs/*")])
def test_damaged_entries_are_replaced(tmp_path, tuning, pattern):
    if tuning == "on" and not xla.TUNED:
        pytest.skip("Without the tuning, no program is stored whole.")
    expected = run(tmp_path, SEASONAL_JAX_XLA_TUNING=tuning)
    entries = sorted((tmp_path / "seasonal-jax").glob(pattern))
    assert entries
    for damage in (truncated, overwritten):
        damaged = {entry: damage(entry.read_bytes()) for entry in entries}
        for entry, content in damaged.items():
            entry.write_bytes(content)
        assert run(tmp_path, SEASONAL_JAX_XLA_TUNING=tuning) == expected
        assert all(entry.read_bytes() != content for entry, content in damaged.items())


def test_the_default_folder_is_bounded_and_one_of_the_users_is_left_alone(tmp_path):
    folder = tmp_path / "seasonal-jax"
    folder.mkdir()
    old, notes = folder / "jit_old-0-cache", folder / "notes.txt"
    for file in (old, notes):
        file.touch()
        os.truncate(file, 2**30 + 1)  # Sparse, so it takes no room.
        os.utime(file, (0, 0))
    run(tmp_path / "elsewhere", JAX_COMPILATION_CACHE_DIR=str(folder))
    assert old.exists()
    before = set(folder.rglob("*"))
    run(tmp_path)
    assert before - set(folder.rglob("*")) == {old}


def test_the_number_of_entries_is_bounded_too(tmp_path, monkeypatch):
    monkeypatch.setattr(disk_cache, "folder", lambda: tmp_path / "programs")
    monkeypatch.setattr(disk_cache, "_MOST_FILES", 2)
    for number in range(4):
        (entry := tmp_path / f"jit_f-{number}-cache").touch()
        os.utime(entry, (number, number))
    disk_cache.trim_jax_entries()
    assert sorted(x.name for x in tmp_path.iterdir()) == ["jit_f-2-cache", "jit_f-3-cache"]
