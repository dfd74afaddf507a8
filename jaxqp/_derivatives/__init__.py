"""Derivatives of an optimum, exact or smoothed. Every method shares them."""
