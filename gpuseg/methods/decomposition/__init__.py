"""Robust fits, subspace learning and masked decomposition (Minaee, 2018)."""
