"""The two problems that the solver is given: one fit of any size, or many small ones."""
