"""One module or package for each public model, under its function's name."""
