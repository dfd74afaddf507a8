"""What surrounds every method: screening, scaling, attempts, checks and messages."""
