"""The one run loop: stopping, history, callbacks, checkpoints and progress."""
