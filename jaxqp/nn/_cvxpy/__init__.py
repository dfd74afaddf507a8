"""A CVXPY model as a layer: `canonical` reads it, `presolve` shrinks it, `program` evaluates it."""
