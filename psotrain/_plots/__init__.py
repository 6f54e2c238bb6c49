"""The drawing behind `psotrain.plots`."""
