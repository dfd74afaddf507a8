"""How a failure reaches the user."""
