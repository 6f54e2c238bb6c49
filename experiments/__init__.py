"""Experiments. Each runs as `./run experiment NAME`, prints a table and draws to results/."""
