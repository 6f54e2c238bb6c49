"""The same scorers, in other processes."""
