"""Chunks, devices, executors and checkpoints."""
