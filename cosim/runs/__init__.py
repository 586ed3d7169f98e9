"""Typed results, and the run folder that stores them."""
