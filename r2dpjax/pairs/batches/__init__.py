"""The pairs of ways to draw a batch, and of several steps taken as one."""
