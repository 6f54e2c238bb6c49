"""What the experiments share: data, networks, peers and reports."""
