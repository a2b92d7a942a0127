"""The factorisations as rules, at full rank and at dependent columns."""
