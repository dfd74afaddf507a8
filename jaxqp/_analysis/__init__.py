"""What can be learnt about a problem beyond its optimum."""
