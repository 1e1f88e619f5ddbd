"""What this installation has, whether it works, and how fast its GPU is."""
