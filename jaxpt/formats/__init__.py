"""Private. Files that other programs wrote: problems and models."""
