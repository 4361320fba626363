"""What the models with several random terms share: their checks, populations and results."""
