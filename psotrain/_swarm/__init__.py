"""The swarm and its parts. Knows nothing of networks, data or files."""
