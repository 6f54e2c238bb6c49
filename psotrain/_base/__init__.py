"""What every other part may use: trees of tensors, files, memory, seeds, extras and checks."""
