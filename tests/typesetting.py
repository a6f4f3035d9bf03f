"""Runs the programs that turn a lesson into pages."""

import re
import shutil
import subprocess

import pytest


def tool(name):
    return shutil.which(name) or pytest.skip(f"{name} is not installed")


def compiled(source, folder):
    """Writes lesson.pdf, and returns by how many points the worst box overruns, either way."""
    (folder / "lesson.tex").write_text(source, encoding="utf-8")
    command = [tool("pdflatex"), "-interaction=nonstopmode", "-halt-on-error", "lesson.tex"]
    run = subprocess.run(command, cwd=folder, capture_output=True, timeout=120)
    log = run.stdout.decode(errors="replace")
    assert run.returncode == 0, log[-2000:]
    return max(map(float, re.findall(r"Overfull \\[hv]box \(([\d.]+)pt", log)), default=0.0)
