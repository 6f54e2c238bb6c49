"""From positions to losses. Knows nothing of swarms."""
