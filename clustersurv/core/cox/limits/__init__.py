"""What makes the limits of step curves affordable for many rows."""
