"""What formulas may ask of an array library."""
