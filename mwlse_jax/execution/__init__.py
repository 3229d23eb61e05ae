"""Padding, chunks, devices and executors: one fit or many."""
