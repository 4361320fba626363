"""What two or more models share beyond an engine: checks, records and results."""
