"""The laws and tables that every route returns."""
