"""Faster ways to compute what the plain models compute. Each is tested against them."""
