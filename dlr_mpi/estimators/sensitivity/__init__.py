"""Sobol indices, from partner particles that share all their inputs but one."""
