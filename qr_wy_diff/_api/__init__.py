"""The public functions: they check input, choose the route and call the formulas."""
