"""Factors and their updates, shared by the methods."""
