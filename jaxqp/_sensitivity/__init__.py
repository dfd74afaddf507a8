"""`sensitivity`: Jacobians and ranges at an optimum."""
