"""Private. The host side: tiles, devices, the chunk loop, checkpoints and datasets."""
