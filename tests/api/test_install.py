"""The package, installed outside the checkout from a wheel and from a git URL."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
SOURCES = ("api", "modeling", "translators", "backend")
PIP = (sys.executable, "-m", "pip", "--quiet")
OFFLINE = ("--no-deps", "--no-build-isolation", "--no-index")
pytestmark = pytest.mark.xdist_group("install")


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def checkout(tmp_path_factory):
    copy = tmp_path_factory.mktemp("checkout")
    for folder in SOURCES:
        shutil.copytree(ROOT / folder, copy / folder, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, copy)
    return copy


def sources_in(folder):
    return [path for path in folder.rglob("*") if path.suffix in (".py", ".js", ".css", ".html")]


def assert_complete(site):
    expected = {
        Path(*path.relative_to(ROOT).parts[folder == "api" :])
        for folder in SOURCES
        for path in sources_in(ROOT / folder)
    }
    package = site / "asynppg"
    assert {path.relative_to(package) for path in sources_in(package)} == expected
    assert not any((site / folder).exists() for folder in SOURCES)


def run_beside_namesakes(site, folder, *arguments, **environment):
    """Run the installed command where a user keeps modules with our folders' names."""
    folder.mkdir()
    for name in SOURCES:
        (folder / f"{name}.py").write_text("raise SystemExit('this is the user\\'s own file')")
    options = {"cwd": folder, "env": {**os.environ, "PYTHONPATH": str(site), **environment}}
    found = run(sys.executable, "-c", "import asynppg; print(asynppg.__file__)", **options)
    assert Path(found.strip()).is_relative_to(site)
    return run(sys.executable, "-m", "asynppg", *arguments, **options)


def test_a_wheel_runs_the_demo_even_with_no_cache_and_the_jit_disabled(checkout, tmp_path):
    run(*PIP, "wheel", *OFFLINE, "--wheel-dir", tmp_path, checkout)
    site = tmp_path / "site"
    run(*PIP, "install", *OFFLINE, "--no-compile", "--target", site, *tmp_path.glob("*.whl"))
    assert_complete(site)
    # Permissions do not bind root, but a file in the place of a folder does.
    for module in site.rglob("__init__.py"):
        (module.parent / "__pycache__").touch()
    blocked = str(site / "asynppg" / "__pycache__" / "cache")
    nowhere = dict.fromkeys(("XDG_CACHE_HOME", "NUMBA_CACHE_DIR", "HOME"), blocked)
    shown = run_beside_namesakes(
        site, tmp_path / "work", "demo", "market", **nowhere, NUMBA_DISABLE_JIT="1"
    )
    assert "179.1" in shown
    assert not list(tmp_path.rglob("*.nbc"))


@pytest.mark.skipif(not shutil.which("git"), reason="needs git")
def test_a_git_url_runs_the_demo(checkout, tmp_path):
    git = ("git", "-C", checkout, "-c", "user.name=test", "-c", "user.email=test@example.org")
    run(*git, "init", "--quiet")
    run(*git, "add", *SOURCES, "pyproject.toml", "README.md", "LICENSE")
    run(*git, "commit", "--quiet", "--no-gpg-sign", "--message", "A copy")
    site = tmp_path / "site"
    run(*PIP, "install", *OFFLINE, "--target", site, f"git+{checkout.as_uri()}")
    assert_complete(site)
    assert (site / "bin" / "asynppg").exists()
    assert "optimal" in run_beside_namesakes(site, tmp_path / "work", "demo", "lasso")


def test_importing_loads_no_optional_library():
    loaded = run(sys.executable, "-c", "import sys, asynppg; print(*sys.modules)").split()
    assert not {"matplotlib", "sympy", "dask", "distributed", "tqdm"} & set(loaded)
