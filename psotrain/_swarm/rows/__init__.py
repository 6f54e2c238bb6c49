"""The cooperative method with a sub-swarm for each row. docs/algorithms.md states the rule."""
