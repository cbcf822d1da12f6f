"""A polling chain split into the server's movements and the customers', and its expansion in their ratio."""
