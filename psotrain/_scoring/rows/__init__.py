"""A loss for each row and particle, by replaying the calls after a layer with offsets."""
