"""Time labels in every spelling, their rhythm, and how they go on."""
