"""The endemic-epidemic model."""
