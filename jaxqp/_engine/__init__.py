"""What surrounds every method: screening, scaling, rounds, checks and derivatives."""
