"""The public functions: they check input, choose the backend and call the formulas."""
