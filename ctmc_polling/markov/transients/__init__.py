"""Transient laws, absorption times and first passages."""
