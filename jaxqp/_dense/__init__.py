"""The dense structure: Q and the rows are matrices, and the factor is a `Basis`."""
