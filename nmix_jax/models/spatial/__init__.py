"""Models whose sites act on each other. Each is one block that holds every site."""
