"""Experiments, in a folder for each question. Each prints a table and draws to results/."""

from pathlib import Path

FOLDERS = [
    folder
    for folder in sorted(Path(__file__).parent.iterdir())
    if folder.is_dir() and folder.name not in ("shared", "__pycache__")
]
# An experiment is `experiments.NAME`, whichever folder holds it.
__path__ += map(str, FOLDERS)
