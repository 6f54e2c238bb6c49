"""Policies for Gymnasium environments: episodes, input statistics, the search and its GIF."""
