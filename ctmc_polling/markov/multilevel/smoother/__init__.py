"""The levels and their line Gauss–Seidel sweeps. All code on raw addresses is here."""
