"""Unary terms for cuts, from colours or from a backbone."""
