"""The flyprac command: options, progress, logs and metrics."""
