"""The augmented Lagrangian over a family of laws."""
