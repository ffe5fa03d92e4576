"""Ways to draw the records that a step sees, and several steps taken as one."""
