"""Disciplines as automata: their definition, their parser, and the analysis of their invariants."""
